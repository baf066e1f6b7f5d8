// Runs the engine, the token stage and a training layer on ragged shapes. Every input and output is
// allocated at its exact size, for the sanitizers, and each instruction set and thread count must
// agree.
//
// `engine_test write FILE` keeps the forecasts, and `engine_test compare FILE` must reproduce them.
// That holds another compiler or CPU to the build that the Python tests hold to the reference.
#include <cmath>
#include <cstdio>
#include <deque>
#include <fstream>
#include <map>
#include <random>
#include <thread>

#include "cpu/engine.h"
#include "token_stage.h"

using namespace vipfast;

namespace {

std::mt19937_64 generator;

Index between(Index least, Index most) {
  return std::uniform_int_distribution<Index>(least, most)(generator);
}

class RandomArrays : public ArraySource {
 public:
  explicit RandomArrays(const Dims& dims) : dims_(dims) {}

  const float* floats(const std::string& name, Index size) const override {
    std::vector<float>& array = floats_[name];
    seed_for(name);
    const float centre = name == "scale" || name.find("gain") != name.npos ? 1.0f : 0.0f;
    std::uniform_real_distribution<float> values(centre - 0.3f, centre + 0.3f);
    array.reserve(size);
    while (static_cast<Index>(array.size()) < size) array.push_back(values(generator));
    return array.data();
  }

  const int32_t* integers(const std::string& name, Index size) const override {
    std::vector<int32_t>& array = integers_[name];
    seed_for(name);
    array.reserve(size);
    for (Index i = static_cast<Index>(array.size()); i < size; ++i) {
      const Index offset = i ? array.back() + between(0, 5) : 0;
      const Index limit = name == "sensors" ? dims_.locations : dims_.sensors;
      array.push_back(
          static_cast<int32_t>(name == "link_offsets" ? offset : between(0, limit - 1)));
    }
    return array.data();
  }

 private:
  // By name, because compilers differ in the order in which they ask for the arrays.
  static void seed_for(const std::string& name) {
    std::seed_seq letters(name.begin(), name.end());
    generator.seed(letters);
  }

  Dims dims_;
  mutable std::map<std::string, std::vector<float>> floats_;
  mutable std::map<std::string, std::vector<int32_t>> integers_;
};

Dims random_dims(bool many_sensors) {
  Dims d;
  d.locations = many_sensors ? between(200, 260) : between(1, 110);
  d.sensors = many_sensors ? between(190, 200) : between(1, std::min<Index>(d.locations, 35));
  d.history = between(1, many_sensors ? 2 : 13), d.horizon = between(1, 18);
  d.step_seconds = std::array{60, 300, 420, 86400}[between(0, 3)];
  const Index heads = between(1, 3), values = between(4, 9);
  d.value_width = d.time_width = d.weekday_width = 1, d.location_width = heads * values - 3;
  d.token_steps = between(1, std::min<Index>(d.history, 5));
  d.embedding_steps = between(0, 1) ? d.tokens() : 1;
  for (Index head = 0; head < heads; ++head) d.key_widths.push_back(between(0, values));
  d.feed_forward = between(1, 20), d.head_width = between(1, 70);
  d.temporal_layers = between(0, 2), d.spatial_layers = between(many_sensors, 2);
  d.dense_rank = between(0, 2), d.profile_rank = between(1, 70), d.seasonal = between(0, 1);
  d.own_path = between(0, 1), d.network_term = between(0, 1);
  d.level_gain = between(0, 1), d.never_negative = between(0, 1);
  d.value_hidden = between(0, 1) * between(1, 30);
  d.missing_codes = {-1.0f}, d.input_limit = 32.0f;
  return d;
}

struct Inputs {
  Inputs(const Dims& d, Index batch) : values(batch * d.history * d.sensors), last(batch) {
    const float kinds[] = {NAN, INFINITY, -1.0f, 3e38f, 0.5f, -0.25f, 2.0f, 0.0f};
    for (float& value : values) value = kinds[between(0, 7)];
    for (int64_t& time : last)
      time = std::array<int64_t, 3>{INT64_MIN, INT64_MAX, between(0, 1 << 30)}[between(0, 2)];
  }

  std::vector<float> values;
  std::vector<int64_t> last;
};

std::vector<float> forecast(Engine& engine, const Inputs& inputs) {
  const Index batch = static_cast<Index>(inputs.last.size());
  std::vector<float> result(batch * engine.dims().horizon * engine.dims().locations, NAN);
  engine.run({inputs.values.data(), inputs.last.data(), result.data(), batch});
  return result;
}

bool agree(const std::vector<float>& first, const std::vector<float>& second) {
  for (size_t i = 0; i < first.size(); ++i)
    if (!(std::abs(first[i] - second[i]) < 1e-3f * (1 + std::abs(first[i])))) return false;
  return true;
}

bool engines_agree(const Dims& d, const RandomArrays& arrays, const Inputs& inputs,
                   const std::vector<float>& expected, int threads) {
  for (const std::string& isa : instruction_sets()) {
    Engine engine(PackedModel(d, arrays), isa, threads);
    std::vector<float> theirs;
    std::thread other([&] { theirs = forecast(engine, inputs); });
    const std::vector<float> ours = forecast(engine, inputs);
    other.join();
    if (!agree(ours, expected) || !agree(theirs, expected)) return false;
  }
  return true;
}

bool token_stage_fills_its_outputs(const Dims& d, const RandomArrays& arrays,
                                   const Inputs& inputs) {
  auto table = [&](const char* name) { return arrays.floats(name, 0); };  // as the engine sized it
  auto narrow = [](Index size) { return static_cast<int>(size); };
  const TokenTables tables{narrow(d.sensors),
                           narrow(d.history),
                           narrow(d.horizon),
                           d.step_seconds,
                           narrow(d.value_width),
                           narrow(d.location_width),
                           narrow(d.time_width),
                           narrow(d.weekday_width),
                           narrow(d.token_steps),
                           narrow(d.embedding_steps),
                           narrow(d.value_hidden),
                           narrow(d.rank()),
                           d.own_path,
                           {d.missing_codes.data(), 1, d.input_limit},
                           arrays.integers("sensors", 0),
                           table("offset"),
                           table("scale"),
                           table("profile_spread"),
                           table("profile_basis"),
                           table("profile_weights"),
                           table("value_hidden_weight"),
                           table("value_hidden_bias"),
                           table("value_weight"),
                           table("sensor_embedding"),
                           table("time_of_day"),
                           table("weekday"),
                           table("position")};
  const Index batch = static_cast<Index>(inputs.last.size());
  std::vector<float> features(batch * d.sensors * d.history * kFeatures, NAN);
  std::vector<float> tokens(batch * d.sensors * d.tokens() * d.width(), NAN);
  std::vector<float> recent(batch * d.sensors * (d.history + 2) * d.own_path, NAN);
  std::vector<int32_t> slots(batch * (d.history + d.horizon), -1);
  const TokenBatch all{batch,         inputs.values.data(), inputs.last.data(), features.data(),
                       tokens.data(), recent.data(),        slots.data()};
  run_token_stage_on_host(tables, all);
  for (int32_t slot : slots)
    if (slot < 0 || slot >= 7 * slots_per_day(d.step_seconds)) return false;
  return agree(tokens, tokens) && agree(recent, recent);  // false for NaN
}

// A layer's result and all of its gradients, end to end.
std::vector<float> train_layer(const LayerSizes& sizes, const RandomArrays& arrays,
                               const std::string& isa, int threads) {
  const Index size = sizes.sequences * sizes.length * sizes.width;
  std::deque<std::vector<float>> outputs;
  auto output = [&](Index count, float start) { return outputs.emplace_back(count, start).data(); };
  LayerParameters<const float> parameters;
  LayerParameters<float> gradients;
  auto add = [&](auto& given, auto& sums, const std::string& name, Index weights, Index biases) {
    given = {arrays.floats(name, weights), arrays.floats(name + " bias", biases)};
    sums = {output(weights, 0), output(biases, 0)};
  };
  for (int part = 0; part < kLinearParts; ++part)
    add(parameters.linears[part], gradients.linears[part], "linear " + std::to_string(part),
        sizes.inputs(part) * sizes.outputs(part), sizes.outputs(part));
  for (int part = 0; part < kNormParts; ++part)
    add(parameters.norms[part], gradients.norms[part], "gain " + std::to_string(part), sizes.width,
        sizes.width);

  TrainingLayer layer(sizes, parameters);
  const LayerInput input{arrays.floats("tokens", size),
                         {arrays.floats("dropout", sizes.sequences * sizes.width), nullptr}};
  kernels_for(isa).layer_forward(layer, input, output(size, NAN), {threads});
  kernels_for(isa).layer_backward(layer, input, arrays.floats("pull", size), output(size, NAN),
                                  gradients, {threads});
  std::vector<float> all;
  for (const std::vector<float>& part : outputs) all.insert(all.end(), part.begin(), part.end());
  return all;
}

bool training_layers_agree(const Dims& d, const RandomArrays& arrays, int threads) {
  const Index interleaved = d.token_steps, sequences = interleaved * (1 + d.locations % 9);
  const LayerSizes sizes{sequences, d.horizon,      interleaved,
                         d.width(), d.feed_forward, d.key_widths};
  const std::vector<float> expected = train_layer(sizes, arrays, "baseline", 1);
  for (const std::string& isa : instruction_sets())
    if (!agree(train_layer(sizes, arrays, isa, threads), expected)) return false;
  return true;
}

}  // namespace

int main(int count, char** arguments) {
  const std::string mode = count == 3 ? arguments[1] : "";
  if (mode != "write" && mode != "compare") {
    std::fputs("usage: engine_test write|compare FILE\n", stderr);
    return 2;
  }
  const bool writing = mode == "write";
  std::fstream file(arguments[2], std::ios::binary | (writing ? std::ios::out : std::ios::in));
  int passed = 0, failed = 0;
  for (int number = 0; number < 48; ++number) {
    generator.seed(number);
    const Dims d = random_dims(number % 16 == 0);
    const Inputs inputs(d, between(1, 3));
    const int threads = static_cast<int>(between(1, 4));
    const RandomArrays arrays(d);
    Engine plain(PackedModel(d, arrays), "baseline", 1);
    std::vector<float> expected = forecast(plain, inputs);
    char* bytes = reinterpret_cast<char*>(expected.data());
    const std::streamsize size = expected.size() * sizeof(float);
    const bool stored = writing ? file.write(bytes, size).good() : file.read(bytes, size).good();
    const bool sound = stored && engines_agree(d, arrays, inputs, expected, threads) &&
                       token_stage_fills_its_outputs(d, arrays, inputs) &&
                       training_layers_agree(d, arrays, threads);
    if (!sound) std::printf("case %d failed\n", number);
    ++(sound ? passed : failed);
  }
  for (const std::string& isa : instruction_sets()) std::printf("%s ", isa.c_str());
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0;
}
