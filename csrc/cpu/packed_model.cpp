#include "packed_model.h"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

namespace vipfast {
namespace {

Buffer copy_of(const ArraySource& source, const std::string& name, Index size) {
  return Buffer(source.floats(name, size), size);
}

// Packs columns [first, last) of a layer. The first `queries` are scaled for a base-2 softmax.
Linear pack_columns(const ArraySource& source, const std::string& name, Index depth, Index columns,
                    Index first, Index last, Index queries) {
  const float* weight = source.floats(name + "_weight", depth * columns);
  const float* bias = source.floats(name + "_bias", columns);
  auto scale = [&](Index f) { return first + f < queries ? kLog2E : 1.0f; };
  Linear linear = pack(depth, last - first, [&](Index k, Index f) {
    return weight[k * columns + first + f] * scale(f);
  });
  for (Index f = 0; f < last - first; ++f) linear.bias.data()[f] = bias[first + f] * scale(f);
  return linear;
}

Linear pack_linear(const ArraySource& source, const std::string& name, Index depth, Index columns) {
  return pack_columns(source, name, depth, columns, 0, columns, 0);
}

Layer pack_layer(const Dims& d, const ArraySource& source, Index index) {
  const std::string prefix = "layers." + std::to_string(index) + ".";
  const Index q = d.width(), keys = d.key_width(), all = 2 * keys + q;
  auto projection = [&](Index first, Index last) {
    return pack_columns(source, prefix + "qkv", q, all, first, last, keys);
  };
  auto norm = [&](const std::string& name) {
    return Norm{copy_of(source, prefix + name + "_gain", q),
                copy_of(source, prefix + name + "_bias", q)};
  };
  Layer layer;
  if (index < d.temporal_layers) {
    layer.query_key_value = projection(0, all);
  } else {
    layer.query = projection(0, keys);
    layer.key_value = projection(keys, all);
  }
  layer.out = pack_linear(source, prefix + "out", q, q);
  layer.expand = pack_linear(source, prefix + "expand", q, d.feed_forward);
  layer.contract = pack_linear(source, prefix + "contract", d.feed_forward, q);
  layer.attention_norm = norm("attention_norm");
  layer.feed_forward_norm = norm("feed_forward_norm");
  return layer;
}

// The head's width of columns from `first` on.
Buffer pack_summary(const Dims& d, const ArraySource& source, Index first) {
  const Index depth = d.tokens() * d.width(), columns = d.head_width * (1 + d.own_path);
  const float* weight = source.floats("summary_weight", depth * columns) + first;
  Buffer packed(depth * d.summary_stride());
  for (Index row = 0; row < depth; ++row)
    std::copy_n(weight + row * columns, d.head_width, packed.data() + row * d.summary_stride());
  return packed;
}

struct Columns {
  const float* data;
  Index width;
  const int32_t* rows = nullptr;  // which row each item reads, if not its own
};

BlockedTable pack_table(Index items, Index block, const std::vector<Columns>& parts) {
  BlockedTable table{0, block, {}};
  for (const Columns& part : parts) table.rows += part.width;
  float* data = table.data.reserve(round_up(items, block) * table.rows);
  for (Index item = 0; item < items; ++item) {
    float* cell = data + item / block * table.rows * block + item % block;
    for (const Columns& part : parts) {
      const float* row = part.data + (part.rows ? part.rows[item] : item) * part.width;
      for (Index column = 0; column < part.width; ++column, cell += block) *cell = row[column];
    }
  }
  return table;
}

std::vector<int32_t> indices_below(const ArraySource& source, const std::string& name, Index size,
                                   Index limit) {
  const int32_t* data = source.integers(name, size);
  if (std::any_of(data, data + size, [&](int32_t i) { return i < 0 || i >= limit; }))
    throw std::invalid_argument(name + " holds an index out of range");
  return {data, data + size};
}

}  // namespace

PackedModel::PackedModel(Dims dims_in, const ArraySource& source) : dims(std::move(dims_in)) {
  const Dims& d = dims;
  const Index n = d.locations, m = d.sensors, q = d.width(), slots = slots_per_day(d.step_seconds);
  const std::vector<int32_t> sensors = indices_below(source, "sensors", m, n);

  value_hidden = pack_linear(source, "value_hidden", d.token_steps * kFeatures, d.value_hidden);
  value_weight = copy_of(source, "value_weight", d.value_inputs() * d.value_width);
  position = copy_of(source, "position", d.tokens() * q);
  time_of_day = copy_of(source, "time_of_day", slots * d.time_width);
  weekday = copy_of(source, "weekday", 7 * d.weekday_width);
  if (d.seasonal) profile_basis = copy_of(source, "profile_basis", 7 * slots * d.profile_rank);

  std::vector<Columns> by_location = {
      {source.floats("offset", n), 1},
      {source.floats("profile_spread", n), 1},
      {source.floats("scale", n), 1},
      {source.floats("profile_weights", n * d.profile_rank), d.rank()}};
  std::vector<Columns> by_sensor = by_location;
  for (Columns& part : by_sensor) part.rows = sensors.data();
  const Index embedding = d.embedding_steps * d.location_width;
  by_sensor.push_back({source.floats("sensor_embedding", m * embedding), embedding});
  sensor_table = pack_table(m, kSensorBlock, by_sensor);

  const Index context_embedding = d.seasonal ? d.location_width : 0;
  const float* factors = source.floats("bridge_factors", n * d.dense_rank);
  by_location.push_back(
      {source.floats("location_embedding", n * context_embedding), context_embedding});
  by_location.push_back({source.floats("network_gain", n * d.network_term), d.network_term});
  by_location.push_back({source.floats("gain_origin", n * d.level_gain), d.level_gain});
  by_location.push_back({factors, d.dense_rank});
  location_table = pack_table(n, kLocationBlock, by_location);
  sensor_factors = pack(d.dense_rank, m,
                        [&](Index k, Index f) { return factors[sensors[f] * d.dense_rank + k]; });

  for (Index i = 0; i < d.temporal_layers + d.spatial_layers; ++i)
    layers.push_back(pack_layer(d, source, i));
  summary_weight = pack_summary(d, source, 0);
  network_weights = copy_of(source, "network_weights", m * d.network_term);

  link_offsets = indices_below(source, "link_offsets", n + 1, INT32_MAX);
  if (!std::is_sorted(link_offsets.begin(), link_offsets.end()))
    throw std::invalid_argument("link_offsets must not decrease");
  link_sensors = indices_below(source, "link_sensors", link_offsets.back(), m);
  link_weights = copy_of(source, "link_weights", link_offsets.back());

  context = pack_linear(source, "context", d.context_width(), d.head_width);
  hidden = pack_linear(source, "hidden", d.head_width, d.head_width);
  output = pack_linear(source, "output", d.head_width, d.outputs());
  if (!d.own_path) return;

  own_summary_weight = pack_summary(d, source, d.head_width);
  sensed_sensors.resize(m);
  std::iota(sensed_sensors.begin(), sensed_sensors.end(), 0);
  std::stable_sort(sensed_sensors.begin(), sensed_sensors.end(),
                   [&](int32_t a, int32_t b) { return sensors[a] < sensors[b]; });
  for (int32_t sensor : sensed_sensors) sensed_locations.push_back(sensors[sensor]);
  const float* skip_weight = source.floats("skip_weight", d.history * d.horizon);
  skip =
      pack(d.history, d.horizon, [&](Index k, Index f) { return skip_weight[k * d.horizon + f]; });
  hold_share = copy_of(source, "hold_share", d.horizon);
}

Index PackedModel::sensed_before(Index location) const {
  return std::lower_bound(sensed_locations.begin(), sensed_locations.end(), location) -
         sensed_locations.begin();
}

}  // namespace vipfast
