// A baked model, laid out for the kernels. The layout is the same for every instruction set.
//
// Activations are feature-major: a row is one feature, and the lanes of a vector are tokens. So no
// width needs padding, and norms and softmaxes need no sums across lanes.
#pragma once

#include <string>
#include <vector>

#include "../input_stage.h"
#include "buffer.h"

namespace vipfast {

constexpr Index kGroup = 8;        // output features whose weights are stored side by side
constexpr Index kTableBlock = 48;  // sensors or locations to a block of their table

constexpr float kLog2E = 1.44269504088896341f;

struct Dims {
  Index locations, sensors, outside_sensors, history, horizon;
  int step_seconds;
  Index value_width, location_width, time_width, weekday_width, token_steps, embedding_steps;
  std::vector<Index> key_widths;
  Index value_hidden, feed_forward, temporal_layers, spatial_layers, head_width, dense_rank,
      profile_rank;
  bool seasonal, own_path, network_term, level_gain;
  std::vector<float> missing_codes;
  float input_limit, lowest, highest;
  std::vector<int32_t> shift_of_day;  // from `first_shifted_day` on
  int first_shifted_day = 0;

  DayShifts day_shifts() const {
    return {shift_of_day.data(), first_shifted_day, static_cast<int>(shift_of_day.size())};
  }
  Index width() const { return value_width + location_width + time_width + weekday_width; }
  Index heads() const { return static_cast<Index>(key_widths.size()); }
  Index rank() const { return seasonal ? profile_rank : 0; }
  Index seasonal_steps() const { return seasonal ? horizon + 1 : 0; }  // that the head reads
  Index value_inputs() const { return value_hidden ? value_hidden : token_steps * kFeatures; }
  Index tokens() const { return ceil_div(history, token_steps); }
  Index padding() const { return tokens() * token_steps - history; }
  Index outputs() const { return horizon + level_gain; }
  Index summary_stride() const { return round_up(head_width, kLine); }
  // Of one window's larger products.
  Index multiply_adds() const {
    const Index q = width(), layers = temporal_layers + spatial_layers;
    const Index per_token = q * (layers * (3 * q + 2 * feed_forward) + head_width);
    const Index per_location = head_width * (seasonal_steps() + head_width + outputs());
    return sensors * tokens() * per_token + locations * (per_location + rank() * horizon);
  }
  Index own_stride() const { return own_path ? round_up(horizon + 1, kLine) : 0; }
  Index key_width() const {
    Index total = 0;
    for (Index head : key_widths) total += head;
    return total;
  }
};

// An array with its first axis as the rows, and all others as the columns.
template <class T>
struct Matrix {
  const T* data;
  Index rows, columns;
};

// A baked model by name. Each array must have the shape that `vipfast.baked.schema` gives it.
class ModelSource {
 public:
  virtual ~ModelSource() = default;
  virtual std::vector<double> config(const std::string& name) const = 0;  // a number, or a list
  virtual Matrix<float> floats(const std::string& name) const = 0;
  virtual Matrix<int32_t> integers(const std::string& name) const = 0;
};

// Weights as [feature / kGroup][depth][kGroup].
struct Linear {
  Index depth = 0, features = 0;
  Buffer weight, bias;
};

// `element(k, f)` is the weight from input k to feature f. The bias starts as zeros.
template <class Element>
Linear pack(Index depth, Index features, Element element) {
  Linear linear{depth, features, Buffer(round_up(features, kGroup) * depth), Buffer(features)};
  for (Index f = 0; f < features; ++f) {
    float* column = linear.weight.data() + f / kGroup * depth * kGroup + f % kGroup;
    for (Index k = 0; k < depth; ++k) column[k * kGroup] = element(k, f);
  }
  return linear;
}

struct Norm {
  Buffer gain, bias;
};

struct Layer {
  Linear query_key_value, query, key_value;  // temporal layers fill the first, spatial the others
  Linear out, expand, contract;
  Norm attention_norm, feed_forward_norm;
};

// A table of [item / kTableBlock][row][kTableBlock].
struct BlockedTable {
  Index rows = 0;
  Buffer data;

  const float* at(Index item, Index row) const { return data.data() + index(item, row); }
  Index index(Index item, Index row) const {
    return (item / kTableBlock * rows + row) * kTableBlock + item % kTableBlock;
  }
};

// The rows of both tables. A sensor's profile weights are followed by its limits and its embedding.
// A location's are followed by whichever the model has of its network gain, gain origin and bridge
// factors.
enum TableRow : Index { kOffsetRow, kSpreadRow, kScaleRow, kProfileRows };

// One link of each of a few neighbouring locations, whose sums then need not wait on each other.
// A location that has run out of links gets a weight of 0.
constexpr Index kLinkGroup = 4;
struct Links {
  // Where a sensor's row starts among a window's summaries. Two share a word, to spare a load.
  Index start(int which) const {
    return static_cast<uint32_t>(starts[which / 2] >> which % 2 * 32);
  }
  void set(int which, uint64_t start, float weight) {
    starts[which / 2] |= start << which % 2 * 32;
    weights[which] = weight;
  }

  uint64_t starts[kLinkGroup / 2];
  float weights[kLinkGroup];
};

struct PackedModel {
  explicit PackedModel(const ModelSource& source);

  Index sensed_before(Index location) const;
  InputRules input_rules() const {
    return {dims.missing_codes.data(), static_cast<int>(dims.missing_codes.size()),
            dims.input_limit, sensor_limits.data()};
  }
  Index limit_row(Limit limit) const { return kProfileRows + dims.rank() + limit; }
  Index network_gain_row() const { return kProfileRows + dims.rank(); }
  Index gain_origin_row() const { return network_gain_row() + dims.network_term; }

  Dims dims;
  Linear value_hidden;
  Buffer value_weight, position, time_of_day, weekday, profile_basis, sensor_limits;
  BlockedTable sensor_table, location_table;
  std::vector<Layer> layers;
  Buffer summary_weight, own_summary_weight;  // [token * width + feature][summary stride]
  std::vector<Index> link_offsets;            // where each group of locations starts among `links`
  BufferOf<Links> links;
  Linear sensor_factors;  // one "feature" per sensor
  Buffer network_weights;
  // If seasonal, E_node W_context as [n][summary stride]. `context` has the rest of that layer.
  Buffer location_terms;
  Linear context, hidden, output;
  // For the own path: the sensed locations in rising order, and each one's sensor.
  std::vector<int32_t> sensed_locations, sensed_sensors;
  Linear skip;
  Buffer hold_share;
};

}  // namespace vipfast
