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

// The part of the model's list of sensed locations that lies in a block. Empty with no own path.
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

// Each location's sum over its links, for kLinkVectors of features from `feature` on.
constexpr int kLinkVectors = kLanes == kLine ? 1 : 2;
VIPFAST_INLINE void sum_links(const PackedModel& model, const Encoded& encoded, Index first,
                              Index count, Index feature, Rows gathered) {
  const float* summaries = encoded.summaries + feature;
  const float* gains = model.location_table.at(first, model.network_gain_row());
  const bool seasonal = model.dims.seasonal, network_term = model.dims.network_term;
  const Index* span = model.link_offsets.data() + first / kLinkGroup;
  const Links* links = model.links.data();
  for (Index i = 0; i < count; i += kLinkGroup, ++span) {
    Vec sums[kLinkGroup][kLinkVectors] = {};
    if (seasonal) {
      const float* terms = model.location_terms.data() + (first + i) * gathered.stride + feature;
      VIPFAST_UNROLL for (int j = 0; j < kLinkGroup; ++j, terms += gathered.stride) {
        VIPFAST_UNROLL for (int v = 0; v < kLinkVectors; ++v) sums[j][v] = load(terms + v * kLanes);
      }
    }
    if (network_term) {
      VIPFAST_UNROLL for (int v = 0; v < kLinkVectors; ++v) {
        const Vec network = load(encoded.network + feature + v * kLanes);
        VIPFAST_UNROLL for (int j = 0; j < kLinkGroup; ++j) sums[j][v] += gains[i + j] * network;
      }
    }
    for (const Links *link = links + span[0], *end = links + span[1]; link < end; ++link) {
      VIPFAST_UNROLL for (int j = 0; j < kLinkGroup; ++j) {
        const float* row = summaries + link->start(j);
        const Vec weight = splat_one_of(link->weights, j);
        VIPFAST_UNROLL for (int v = 0; v < kLinkVectors; ++v) {
          sums[j][v] += weight * load(row + v * kLanes);
        }
      }
    }
    VIPFAST_UNROLL for (int j = 0; j < kLinkGroup; ++j) {
      VIPFAST_UNROLL for (int v = 0; v < kLinkVectors; ++v) {
        store(gathered.at(i + j, feature + v * kLanes), sums[j][v]);
      }
    }
  }
}

// Eq. 15 for the stored entries of A', and the terms beside it, for one block of locations:
//
//   bridged[location] = sum over its links of weight * summaries[sensor]
//                       + network gain * network + its own sensor's second summary
//                       + E_node W_context
//
// `bridged` is feature-major: [head width][count].
inline void gather_links(const PackedModel& model, const Encoded& encoded, Index first, Index count,
                         Sensed sensed, Rows bridged, Scratch& scratch) {
  const Dims& d = model.dims;
  const Index stride = d.summary_stride(), width = d.head_width;
  const Rows gathered{scratch.gathered.data(), stride};
  for (Index f = 0; f < stride; f += kLinkVectors * kLanes)
    sum_links(model, encoded, first, count, f, gathered);
  for (Index k = sensed.begin; k < sensed.end; ++k) {
    const float* own = encoded.own_summaries + model.sensed_sensors[k] * stride;
    float* row = gathered.at(model.sensed_locations[k] - first);
    for (Index f = 0; f < width; f += kLanes) store(row + f, load(row + f) + load(own + f));
  }
  for (Index lane = 0; lane < count; lane += kLanes)
    for (Index f = 0; f < width; f += kLanes)
      transpose(gathered.at(lane, f), stride, bridged.at(f, lane), bridged.stride);
}

// Eq. 13 and 15 for one panel of locations and one tile of sensors:
//
//   bridged += GELU(U[panel] U[tile]^T) summaries[tile]
inline void add_dense_tile(const PackedModel& model, const float* summaries, Index first_sensor,
                           Index first, Index vectors, Rows bridged, Scratch& scratch) {
  const Dims& d = model.dims;
  const Rows weights{scratch.scores.data(), vectors * kLanes};
  Factors<> sensors = factors_of(model.sensor_factors);
  sensors.data += first_sensor * d.dense_rank;
  sensors.features = smaller(kKeyTile, d.sensors - first_sensor);
  const BlockedTable& table = model.location_table;
  matmul(sensors, {table.at(first, table.rows - d.dense_rank), kTableBlock}, vectors, {}, weights);
  gelu(weights.data, sensors.features * weights.stride);
  const Index stride = d.summary_stride();
  matmul(Factors<>{summaries + first_sensor * stride, sensors.features, d.head_width, stride},
         weights, vectors, {nullptr, bridged}, bridged);
}

}  // namespace vipfast::VIPFAST_ISA
