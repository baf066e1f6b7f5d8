// The head, with the bridge, the profile and the return to original units fused in.
#pragma once

#include "bridge.h"
#include "profile.h"

namespace vipfast::VIPFAST_ISA {

// Where panels are narrower than a block of the table, each asks for its share of the next block.
inline Lines table_after(const PackedModel& model, Index location) {
  const BlockedTable& table = model.location_table;
  const Index ahead = location + kLocationBlock;
  if (ahead >= model.dims.locations) return {};
  const float* share = table.data.data() + ahead * table.rows;
  return {share, share + kPanel * table.rows};
}

// Starts asking for what will be read after the panel of locations from `current` on.
inline PanelAhead look_ahead(const PackedModel& model, const Encoded& encoded, Index current,
                             Sensed sensed) {
  const Dims& d = model.dims;
  const Index first = current + kPanel, stride = d.summary_stride();
  if (first >= d.locations) return {};
  const Index last = smaller(first + kPanel, d.locations);
  const Index first_link = model.link_offsets[first], last_link = model.link_offsets[last];
  const int32_t* links = model.link_sensors.data();
  for (Index link = first_link; link < last_link; link += kLine) {
    __builtin_prefetch(model.link_weights.data() + link, 0, 2);
    // A panel further on, because its rows cannot be asked for until these have come.
    const Index further = smaller(link + last_link - first_link, model.link_offsets.back());
    __builtin_prefetch(links + further, 0, 2);
  }
  sensed.advance_to(model, last);
  for (Index k = sensed.begin; k < sensed.end; ++k) {
    const Index sensor = model.sensed_sensors[k];
    __builtin_prefetch(encoded.own_terms + sensor * d.own_stride(), 0, 2);
    for (Index f = 0; f < d.head_width; f += kLine)
      __builtin_prefetch(encoded.own_summaries + sensor * stride + f, 0, 2);
  }
  return {table_after(model, current),
          {links + first_link, links + last_link, encoded.summaries, stride}};
}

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
  PanelAhead ahead = look_ahead(model, encoded, first, sensed);
  if (d.seasonal) {
    for (Index f = 0; f < d.location_width; ++f)
      for (Index i = 0; i < count; i += kLanes)
        store(context.at(f, i), load(row(kProfileRows + d.rank() + f) + i));
    seasonal_values(d, scratch.calendar, d.history - 1, d.horizon + 1,
                    {row(kProfileRows), kLocationBlock}, vectors, context.from(d.location_width),
                    ahead);
  }
  apply_beside<Gelu>(ahead, model.context, context, vectors, bridged, bridged);
  apply_beside<Gelu>(ahead, model.hidden, bridged, vectors, hidden);
  apply_beside(ahead, model.output, hidden, vectors, outputs);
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
    const float* terms = encoded.own_terms + model.sensed_sensors[k] * d.own_stride();
    for (Index t = 0; t < d.horizon; ++t) {
      float& value = *outputs.at(t, model.sensed_locations[k] - first);
      value += terms[t] - model.hold_share.data()[t] * terms[d.horizon] * value;
    }
  }
  for (Index t = 0; t < d.horizon; ++t) {
    for (Index i = 0; i < count; i += kLanes) {
      const Vec value = load(outputs.at(t, i));
      __builtin_prefetch(forecast + t * d.locations + first + i + 2 * kPanel, 1, 2);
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
