// Runs the engine, the token stage and a training layer on ragged shapes. Every input and output is
// allocated at its exact size, for the sanitizers, and each instruction set and thread count must
// agree.
//
// The models come from `write_cases.py`, with the forecasts of the PyTorch reference.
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

// A model, its inputs and its forecast. Each array is a line with its name, rows, columns and
// bytes, and then those bytes.
class Case : public ModelSource {
 public:
  explicit Case(std::istream& file) {
    std::string name;
    while (file >> name && name != "end") {
      Stored& array = arrays_[name];
      Index bytes = 0;
      file >> array.rows >> array.columns >> bytes;
      array.bytes.resize(bytes);
      file.ignore().read(array.bytes.data(), bytes);
    }
  }

  template <class T>
  Matrix<T> matrix(const std::string& name) const {
    const Stored& array = arrays_.at(name);
    return {reinterpret_cast<const T*>(array.bytes.data()), array.rows, array.columns};
  }

  template <class T>
  std::vector<T> list(const std::string& name) const {
    const Matrix<T> array = matrix<T>(name);
    return {array.data, array.data + array.rows * array.columns};
  }

  std::vector<double> config(const std::string& name) const override {
    return list<double>("config." + name);
  }
  Matrix<float> floats(const std::string& name) const override { return matrix<float>(name); }
  Matrix<int32_t> integers(const std::string& name) const override { return matrix<int32_t>(name); }

 private:
  struct Stored {
    Index rows, columns;
    std::vector<char> bytes;
  };
  std::map<std::string, Stored> arrays_;
};

struct Inputs {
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

bool engines_agree(const Case& model, const Inputs& inputs, int threads) {
  const std::vector<float> expected = model.list<float>("forecast");
  for (const std::string& isa : instruction_sets()) {
    Engine engine(PackedModel(model), isa, threads);
    std::vector<float> theirs;
    std::thread other([&] { theirs = forecast(engine, inputs); });
    const std::vector<float> ours = forecast(engine, inputs);
    other.join();
    if (!agree(ours, expected) || !agree(theirs, expected)) return false;
  }
  return true;
}

bool token_stage_fills_its_outputs(const Dims& d, const Case& model, const Inputs& inputs) {
  auto table = [&](const char* name) { return model.floats(name).data; };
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
                           {d.missing_codes.data(), narrow(d.missing_codes.size()), d.input_limit,
                            table("sensor_limits")},
                           d.day_shifts(),
                           model.integers("sensors").data,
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
std::vector<float> train_layer(const LayerSizes& sizes, const std::string& isa, int threads) {
  const Index size = sizes.sequences * sizes.length * sizes.width;
  std::deque<std::vector<float>> inputs, outputs;
  std::mt19937 generator;
  auto random = [&](Index count, float centre = 0) {
    std::uniform_real_distribution<float> values(centre - 0.3f, centre + 0.3f);
    for (float& value : inputs.emplace_back(count)) value = values(generator);
    return inputs.back().data();
  };
  auto output = [&](Index count, float start) { return outputs.emplace_back(count, start).data(); };
  LayerParameters<const float> parameters;
  LayerParameters<float> gradients;
  auto add = [&](auto& given, auto& sums, float centre, Index weights, Index biases) {
    given = {random(weights, centre), random(biases)};
    sums = {output(weights, 0), output(biases, 0)};
  };
  for (int part = 0; part < kLinearParts; ++part)
    add(parameters.linears[part], gradients.linears[part], 0,
        sizes.inputs(part) * sizes.outputs(part), sizes.outputs(part));
  for (int part = 0; part < kNormParts; ++part)
    add(parameters.norms[part], gradients.norms[part], 1, sizes.width, sizes.width);

  TrainingLayer layer(sizes, parameters);
  const LayerInput input{random(size), {random(sizes.sequences * sizes.width), nullptr}};
  kernels_for(isa).layer_forward(layer, input, output(size, NAN), {threads});
  kernels_for(isa).layer_backward(layer, input, random(size), output(size, NAN), gradients,
                                  {threads});
  std::vector<float> all;
  for (const std::vector<float>& part : outputs) all.insert(all.end(), part.begin(), part.end());
  return all;
}

bool training_layers_agree(const Dims& d, int threads) {
  const Index interleaved = d.token_steps, sequences = interleaved * (1 + d.locations % 9);
  const LayerSizes sizes{sequences, d.horizon,      interleaved,
                         d.width(), d.feed_forward, d.key_widths};
  const std::vector<float> expected = train_layer(sizes, "baseline", 1);
  for (const std::string& isa : instruction_sets())
    if (!agree(train_layer(sizes, isa, threads), expected)) return false;
  return true;
}

bool denormals_are_flushed_for_a_while() {
  volatile float small = 1e-30f, denormal = 1e-40f;
  auto flushed = [&] {
    volatile float result = small * 1e-10f, from_input = denormal * 1e10f;
    return (result == 0) + (from_input == 0);
  };
  // Volatile, or a comparison could be put off until the mode has changed.
  volatile int before = flushed(), during = 0;
  {
    const FlushDenormals flush;
    during = flushed();
  }
  return before == 0 && during == 2 && flushed() == 0;
}

}  // namespace

int main(int count, char** arguments) {
  std::ifstream file(count == 2 ? arguments[1] : "", std::ios::binary);
  int passed = 0, failed = !denormals_are_flushed_for_a_while();
  if (failed) std::printf("denormals are not flushed, or stay so\n");
  for (int number = 0; (file >> std::ws).peek() != EOF; ++number) {
    const Case model(file);
    const Dims d = PackedModel(model).dims;
    const Inputs inputs{model.list<float>("values"), model.list<int64_t>("last")};
    const int threads = 1 + number % 4;
    const bool sound = engines_agree(model, inputs, threads) &&
                       token_stage_fills_its_outputs(d, model, inputs) &&
                       training_layers_agree(d, threads);
    if (!sound) std::printf("case %d failed\n", number);
    ++(sound ? passed : failed);
  }
  for (const std::string& isa : instruction_sets()) std::printf("%s ", isa.c_str());
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}
