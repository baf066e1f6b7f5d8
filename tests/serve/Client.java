import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Posts standard input twice, with the default client, which offers an upgrade to HTTP/2. */
class Client {
  public static void main(String[] arguments) throws Exception {
    var body = HttpRequest.BodyPublishers.ofByteArray(System.in.readAllBytes());
    var request = HttpRequest.newBuilder(URI.create(arguments[0])).POST(body).build();
    var client = HttpClient.newHttpClient();
    for (int turn = 0; turn < 2; turn++) {
      System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
    }
  }
}
