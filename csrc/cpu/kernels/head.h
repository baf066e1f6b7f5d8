// The head, with the bridge, the profile and the return to original units fused in.
#pragma once

#include "bridge.h"
#include "profile.h"

namespace vipfast::VIPFAST_ISA {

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
  Index stride, width;
  VIPFAST_INLINE void beside_step() {
    if (link == end) return;
    const float* row = summaries + *link++ * stride;
    VIPFAST_UNROLL for (int line = 0; line < 4; ++line) {
      if (line * kLine < width) __builtin_prefetch(row + line * kLine, 0, 2);
    }
  }
};

// The rest of Eq. 6, from `bridged`, [head width][count], to a part of `forecast`, [horizon][n].
//
//   [residual, gain] = GELU(GELU(bridged + [E_node, s] W_context) W_hidden) W_output
//   usual = offset + spread * s, where s are the seasonal values
//   forecast = usual + gain * (usual - gain origin) + scale * residual
//   forecast += own term - hold_share * present * forecast, at a sensed location
inline void decode(const PackedModel& model, const Encoded& encoded, Index first, Index count,
                   Sensed sensed, Rows bridged, float* forecast, Scratch& scratch) {
  const Dims& d = model.dims;
  const Index vectors = ceil_div(count, kLanes);
  const float* table = model.location_table.at(first, 0);
  auto row = [&](Index index) { return table + index * kLocationBlock; };
  const Rows context{scratch.context.data(), kPanel}, hidden{scratch.hidden.data(), kPanel};
  const Rows outputs = context.from(d.context_width());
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
                        encoded.summaries,
                        d.summary_stride(),
                        d.head_width});
  apply(model.output, hidden, vectors, outputs);
  for (Index i = 0; i < count; i += kLanes) {
    const Vec offset = load(row(kOffsetRow) + i), spread = load(row(kSpreadRow) + i);
    const Vec scale = load(row(kScaleRow) + i);
    const Vec gain = d.level_gain ? load(outputs.at(d.horizon, i)) : Vec{};
    const Vec origin = d.level_gain ? load(row(model.gain_origin_row()) + i) : Vec{};
    for (Index t = 0; t < d.horizon; ++t) {
      Vec usual = offset;
      if (d.seasonal) usual += spread * load(context.at(d.location_width + 1 + t, i));
      store(outputs.at(t, i), usual + gain * (usual - origin) + scale * load(outputs.at(t, i)));
    }
  }
  for (Index k = sensed.begin; k < sensed.end; ++k) {
    const float* terms = encoded.own_terms + model.sensed_sensors[k] * (d.horizon + 1);
    for (Index t = 0; t < d.horizon; ++t) {
      float& value = *outputs.at(t, model.sensed_locations[k] - first);
      value += terms[t] - model.hold_share.data()[t] * terms[d.horizon] * value;
    }
  }
  for (Index t = 0; t < d.horizon; ++t) {
    for (Index i = 0; i < count; i += kLanes) {
      const Vec value = load(outputs.at(t, i));
      store_first(forecast + t * d.locations + first + i,
                  d.never_negative ? max(Vec{}, value) : value, count - i);
    }
  }
}

// Forecasts the locations [first, last) of one window. `first` starts a location block.
inline void extrapolate(const PackedModel& model, const Encoded& encoded, Index first, Index last,
                        float* forecast, Scratch& scratch) {
  const Dims& d = model.dims;
  // The dense bridge passes over all summaries, so several panels share each pass.
  const Index group = d.dense_rank ? kHeadBlocks * kLocationBlock : kPanel;
  const Index before = model.sensed_before(first);
  Sensed gathered{before, before}, decoded = gathered;
  for (Index start = first; start < last; start += group) {
    const Index stop = smaller(last, start + group);
    auto bridged = [&](Index i) {
      return Rows{scratch.bridged.data() + (i - start) * d.summary_stride(), kPanel};
    };
    for (Index i = start; i < stop; i += kPanel) {
      const Index count = smaller(kPanel, stop - i);
      gathered.advance_to(model, i + count);
      gather_links(model, encoded, i, count, gathered, bridged(i), scratch);
    }
    for (Index sensor = 0; d.dense_rank && sensor < d.sensors; sensor += kKeyTile)
      for (Index i = start; i < stop; i += kPanel)
        add_dense_tile(model, encoded.summaries, sensor, i,
                       ceil_div(smaller(kPanel, stop - i), kLanes), bridged(i), scratch);
    for (Index i = start; i < stop; i += kPanel) {
      const Index count = smaller(kPanel, stop - i);
      decoded.advance_to(model, i + count);
      decode(model, encoded, i, count, decoded, bridged(i), forecast, scratch);
    }
  }
}

}  // namespace vipfast::VIPFAST_ISA
