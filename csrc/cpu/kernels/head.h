// Both bridges, with the head, the profile and the return to original units fused in.
#pragma once

#include "profile.h"

namespace vipfast::VIPFAST_ISA {

constexpr int kGatherVectors = 4;

// On a large network the next panel's data is far from the core. These two ask for it a little at a
// time beside the head's products, where waiting is free; asked for all at once, it would stall.
struct GeluBesideTable : Gelu {
  const float* next;
  VIPFAST_INLINE void beside_step() {
    __builtin_prefetch(next, 0, 2);
    next += kLine;
  }
};

struct GeluBesideLinks : Gelu {
  const int32_t *link, *end;
  const float* summaries;
  Index stride;
  VIPFAST_INLINE void beside_step() {
    if (link == end) return;
    const float* row = summaries + *link++ * stride;
    VIPFAST_UNROLL for (int line = 0; line < 4; ++line)
        __builtin_prefetch(row + line * kLine, 0, 2);
  }
};

// Eq. 15 for the stored entries of A', for one panel of locations:
//
//   bridged[location] = sum over its links of weight * summaries[sensor]
//
// `summaries` is [m][summary stride], and `bridged` is feature-major: [head width][count].
inline void gather_links(const PackedModel& model, const float* summaries, Index first, Index count,
                         Rows bridged, Scratch& scratch) {
  const Index stride = model.dims.summary_stride(), width = model.dims.head_width;
  const int32_t* sensors = model.link_sensors.data();
  const float* weights = model.link_weights.data();
  const Rows gathered{scratch.gathered.data(), stride};
  for (Index lane = 0; lane < count; lane += kLanes) {
    for (Index i = 0; i < smaller(kLanes, count - lane); ++i) {
      const int32_t* span = model.link_offsets.data() + first + lane + i;
      for (Index f = 0; f < width; f += kGatherVectors * kLanes) {
        Vec sums[kGatherVectors] = {};
        for (Index link = span[0]; link < span[1]; ++link) {
          const float* row = summaries + sensors[link] * stride + f;
          VIPFAST_UNROLL for (int v = 0; v < kGatherVectors; ++v) {
            sums[v] += weights[link] * load(row + v * kLanes);
          }
        }
        VIPFAST_UNROLL for (int v = 0; v < kGatherVectors; ++v) {
          store(gathered.at(i, f + v * kLanes), sums[v]);
        }
      }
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

// The rest of Eq. 6, from `bridged`, [head width][count], to a part of `forecast`, [horizon][n].
//
//   residual = GELU(GELU(bridged + [E_node, s] W_context) W_hidden) W_output
//   forecast = offset + spread * s + scale * residual, where s are the seasonal values
inline void decode(const PackedModel& model, const float* summaries, Index first, Index count,
                   Rows bridged, float* forecast, Scratch& scratch) {
  const Dims& d = model.dims;
  const Index vectors = ceil_div(count, kLanes);
  const float* table = model.location_table.at(first, 0);
  auto row = [&](Index index) { return table + index * kLocationBlock; };
  const Rows context{scratch.seasonal.data(), kPanel}, hidden{scratch.hidden.data(), kPanel};
  const Rows residual = context.from(d.context_width());
  if (d.seasonal) {
    for (Index f = 0; f < d.location_width; ++f)
      for (Index i = 0; i < count; i += kLanes)
        store(context.at(f, i), load(row(kProfileRows + d.rank() + f) + i));
    seasonal_values(d, scratch.calendar, d.history - 1, d.horizon + 1,
                    {row(kProfileRows), kLocationBlock}, vectors, context.from(d.location_width));
  }
  const Index next = first + count, next_end = smaller(next + kPanel, d.locations);
  const int32_t* links = model.link_sensors.data();
  const float* next_table = table + model.location_table.rows * kLocationBlock;
  apply(model.context, context, vectors, bridged, bridged, GeluBesideTable{{}, next_table});
  apply(model.hidden, bridged, vectors, hidden, {},
        GeluBesideLinks{{},
                        links + model.link_offsets[next],
                        links + model.link_offsets[next_end],
                        summaries,
                        d.summary_stride()});
  apply(model.output, hidden, vectors, residual);
  for (Index t = 0; t < d.horizon; ++t) {
    for (Index i = 0; i < count; i += kLanes) {
      Vec value = load(row(kOffsetRow) + i) + load(row(kScaleRow) + i) * load(residual.at(t, i));
      if (d.seasonal)
        value += load(row(kSpreadRow) + i) * load(context.at(d.location_width + 1 + t, i));
      store_first(forecast + t * d.locations + first + i, value, count - i);
    }
  }
}

// Forecasts the locations [first, last) of one window. `first` starts a location block.
inline void extrapolate(const PackedModel& model, const float* summaries, Index first, Index last,
                        float* forecast, Scratch& scratch) {
  const Dims& d = model.dims;
  // The dense bridge passes over all summaries, so several panels share each pass.
  const Index group = d.dense_rank ? kHeadBlocks * kLocationBlock : kPanel;
  for (Index start = first; start < last; start += group) {
    const Index stop = smaller(last, start + group);
    auto bridged = [&](Index i) {
      return Rows{scratch.bridged.data() + (i - start) * d.summary_stride(), kPanel};
    };
    for (Index i = start; i < stop; i += kPanel)
      gather_links(model, summaries, i, smaller(kPanel, stop - i), bridged(i), scratch);
    for (Index sensor = 0; d.dense_rank && sensor < d.sensors; sensor += kKeyTile)
      for (Index i = start; i < stop; i += kPanel)
        add_dense_tile(model, summaries, sensor, i, ceil_div(smaller(kPanel, stop - i), kLanes),
                       bridged(i), scratch);
    for (Index i = start; i < stop; i += kPanel)
      decode(model, summaries, i, smaller(kPanel, stop - i), bridged(i), forecast, scratch);
  }
}

}  // namespace vipfast::VIPFAST_ISA
