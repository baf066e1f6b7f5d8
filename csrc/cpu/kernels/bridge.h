// From the sensors' summaries to each location's input to the head.
#pragma once

#include "matmul.h"

namespace vipfast::VIPFAST_ISA {

constexpr Index kSummedAtOnce = 256;  // sensors, so that rounding does not grow with m

// What the encoder left of one window.
struct Encoded {
  const float* summaries;      // [m][summary stride]
  const float* network;        // [head width], with the network term
  const float* own_summaries;  // [m][summary stride], with the own path
  const float* own_terms;      // [m][own stride], with the own path
};

// The part of the model's list of sensed locations that lies in a panel. Empty with no own path.
struct Sensed {
  Index begin = 0, end = 0;

  void advance_to(const PackedModel& model, Index stop) {
    const Index count = static_cast<Index>(model.sensed_locations.size());
    for (begin = end; end < count && model.sensed_locations[end] < stop;) ++end;
  }
};

// sum = network weight * summaries[sensor], over the sensors of one part
inline void sum_network_part(const PackedModel& model, const float* summaries, Index part,
                             float* sum) {
  const Dims& d = model.dims;
  const Index stride = d.summary_stride(), first = part * kSummedAtOnce;
  const Index count = smaller(kSummedAtOnce, d.sensors - first);
  for (Panels p(d.head_width); p.next();)
    matmul(Factors<>{model.network_weights.data() + first, count, 1, 1},
           {summaries + first * stride + p.first, stride}, p.vectors, {}, {sum + p.first, stride});
}

// One location's sum over its links, kVectors of features at a time.
template <int kVectors>
VIPFAST_INLINE void sum_links(const PackedModel& model, const Encoded& encoded, Index location,
                              float network_gain, float* out) {
  const Index stride = model.dims.summary_stride();
  const int32_t *sensors = model.link_sensors.data(), *span = model.link_offsets.data() + location;
  const float* weights = model.link_weights.data();
  for (Index f = 0; f < model.dims.head_width; f += kVectors * kLanes) {
    Vec sums[kVectors];
    VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) {
      sums[v] = network_gain * load(encoded.network + f + v * kLanes);
    }
    for (Index link = span[0]; link < span[1]; ++link) {
      const float* row = encoded.summaries + sensors[link] * stride + f;
      VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) {
        sums[v] += weights[link] * load(row + v * kLanes);
      }
    }
    VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) store(out + f + v * kLanes, sums[v]);
  }
}

// Eq. 15 for the stored entries of A', and the two terms beside it, for one panel of locations:
//
//   bridged[location] = sum over its links of weight * summaries[sensor]
//                       + network gain * network + its own sensor's second summary
//
// `bridged` is feature-major: [head width][count].
inline void gather_links(const PackedModel& model, const Encoded& encoded, Index first, Index count,
                         Sensed sensed, Rows bridged, Scratch& scratch) {
  const Dims& d = model.dims;
  const Index stride = d.summary_stride(), width = d.head_width;
  const float* gains =
      model.location_table.at(first, d.network_term ? model.network_gain_row() : 0);
  const Rows gathered{scratch.gathered.data(), stride};
  for (Index lane = 0; lane < count; lane += kLanes) {
    const Index start = first + lane, size = smaller(kLanes, count - lane);
    for (Index i = 0; i < size; ++i) {
      const float gain = d.network_term ? gains[lane + i] : 0.0f;
      if (width <= 2 * kLanes) {
        sum_links<2>(model, encoded, start + i, gain, gathered.at(i));
      } else {
        sum_links<4>(model, encoded, start + i, gain, gathered.at(i));
      }
    }
    for (Index& k = sensed.begin; k < sensed.end && model.sensed_locations[k] < start + size; ++k) {
      const float* own = encoded.own_summaries + model.sensed_sensors[k] * stride;
      float* row = gathered.at(model.sensed_locations[k] - start);
      for (Index f = 0; f < width; f += kLanes) store(row + f, load(row + f) + load(own + f));
    }
    for (Index f = 0; f < width; f += kLanes)
      transpose(gathered.at(0, f), stride, bridged.at(f, lane), bridged.stride);
  }
}

// Eq. 13 and 15 for one panel of locations and one tile of sensors:
//
//   bridged += GELU(U[panel] U[tile]^T) summaries[tile]
inline void add_dense_tile(const PackedModel& model, const float* summaries, Index first_sensor,
                           Index first, Index vectors, Rows bridged, Scratch& scratch) {
  const Dims& d = model.dims;
  const Rows weights{scratch.scores.data(), kPanel};
  Factors<> sensors = factors_of(model.sensor_factors);
  sensors.data += first_sensor * d.dense_rank;
  sensors.features = smaller(kKeyTile, d.sensors - first_sensor);
  const BlockedTable& table = model.location_table;
  matmul<Gelu>(sensors, {table.at(first, table.rows - d.dense_rank), kLocationBlock}, vectors, {},
               weights);
  const Index stride = d.summary_stride();
  matmul(Factors<>{summaries + first_sensor * stride, sensors.features, d.head_width, stride},
         weights, vectors, {nullptr, bridged}, bridged);
}

}  // namespace vipfast::VIPFAST_ISA
