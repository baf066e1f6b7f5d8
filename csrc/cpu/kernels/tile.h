// A tile is a vector or a few of sequences (a sensor in one window) with all their tokens. This
// file fills a tile with tokens and reduces it to one summary per sequence.
#pragma once

#include "profile.h"

namespace vipfast::VIPFAST_ISA {

struct Tile {
  Index first, count;  // sequences, numbered window * sensors + sensor
  Rows x;              // [feature][token * count + sequence]
};

// Sequences of a tile that share a window and a block of the sensor table.
struct Run {
  Index window, sensor, lane, count;

  Index vectors() const { return ceil_div(count, kLanes); }
};

inline Run run_at(const Tile& tile, Index lane, Index sensors) {
  const Index window = (tile.first + lane) / sensors, sensor = (tile.first + lane) % sensors;
  const Index room = smaller(sensors - sensor, kTableBlock - sensor % kTableBlock);
  return {window, sensor, lane, smaller(tile.count - lane, room)};
}

inline Lines next_sensors(const PackedModel& model, const Tile& tile) {
  const Dims& d = model.dims;
  const Index panels = ceil_div(d.tokens() * tile.count, kPanel);
  const Index turns = panels * ceil_div(d.feed_forward + d.width(), kTileFeatures);
  return share_of_next_block(model.sensor_table, tile.first % d.sensors, tile.count, turns);
}

// A run's readings as [step][feature][kPanel], after the blank steps that fill up the first token.
enum Feature : Index { kResidual, kMissing, kSeasonal };

inline Rows steps_of(const Dims& d, Feature feature, Scratch& scratch) {
  return {scratch.features.data() + (d.padding() * kFeatures + feature) * kPanel,
          kFeatures * kPanel};
}

// Drops the readings of a run's dead and stuck sensors, among the vector of them from `first` on.
// This is `has_failed`, a vector at a time. Each sensor is flat at `value`, or else that is NaN.
__attribute__((noinline)) inline void drop_failed(const PackedModel& model, const Request& request,
                                                  const Run run, Index first, Vec value,
                                                  Scratch& scratch) {
  const Dims& d = model.dims;
  const Index history = d.history, m = d.sensors;
  const float* window = request.values + run.window * history * m;
  auto row = [&](Index index) { return load(model.sensor_table.at(run.sensor, index) + first); };
  auto is_same = [&](Index t) {
    return load_first(window + t * m + run.sensor + first, run.count - first) == value;
  };
  const IntVec one = IntVec(splat(1.0f));
  Vec count = {}, evidence = {};
  for (Index t = larger(history - kEvidenceRows, 0); t < history; ++t) {
    const Vec seasonal = load(steps_of(d, kSeasonal, scratch).at(t, first));
    const IntVec same = is_same(t);
    evidence += Vec(same & IntVec(abs(value - (row(kOffsetRow) + row(kSpreadRow) * seasonal))));
    count += Vec(same & one);
  }
  const IntVec dead = (value == 0.0f) & (count >= float{kFlatRows}) &
                      (evidence > row(model.limit_row(kDeadEvidence)));
  IntVec failed = (value != 0.0f) &
                  (count >= static_cast<float>(smaller(kStuckReadings, history))) &
                  (evidence > row(model.limit_row(kStuckEvidence)));
  const WindowReadings readings{window, static_cast<int>(history), static_cast<int>(m)};
  if (any_above(Vec(dead & one), Vec{}) && !is_closed(readings, model.input_rules()))
    failed |= dead;
  failed &= value != row(model.limit_row(kFull));
  for (Index t = 0; t < history; ++t) {
    float *residual = steps_of(d, kResidual, scratch).at(t, first),
          *flag = steps_of(d, kMissing, scratch).at(t, first);
    const IntVec dropped = failed & is_same(t);
    store(residual, Vec(~dropped & IntVec(load(residual))));
    store(flag, Vec((dropped & one) | IntVec(load(flag))));
  }
}

// r = clip((reading - offset - spread * s) / scale), where s is the seasonal value. This is
// `write_reading`, a vector at a time.
inline void read_run(const PackedModel& model, const Request& request, const Run run,
                     Scratch& scratch) {
  const Dims& d = model.dims;
  const Index history = d.history, m = d.sensors;
  const Rows residuals = steps_of(d, kResidual, scratch), flags = steps_of(d, kMissing, scratch);
  const Rows seasonal = steps_of(d, kSeasonal, scratch);
  NothingAhead nothing;
  seasonal_values(d, scratch.calendar, 0, history,
                  {model.sensor_table.at(run.sensor, kProfileRows), kTableBlock}, run.vectors(),
                  seasonal, nothing);
  for (Index i = 0; i < run.count; i += kLanes) {
    auto row = [&](Index index) { return load(model.sensor_table.at(run.sensor, index) + i); };
    const Vec offset = row(kOffsetRow), spread = row(kSpreadRow), scale = row(kScaleRow);
    const Vec lowest = row(model.limit_row(kLowest)), highest = row(model.limit_row(kHighest));
    const Vec limit = splat(d.input_limit), infinity = splat(__builtin_inff());
    Vec least = infinity, most = -infinity;  // of the latest rows' readings
    const float* readings = request.values + run.window * history * m + run.sensor + i;
    for (Index t = 0; t < history; ++t, readings += m) {
      ask_for(readings + 2 * kPanel);
      const Vec value = load_first(readings, run.count - i);
      IntVec present = (value >= lowest) & (value <= highest);  // nor is NaN or an infinity
      present &= value != row(model.limit_row(kCode));
      for (float code : d.missing_codes) present &= value != code;
      const Vec residual = (value - (offset + spread * load(seasonal.at(t, i)))) / scale;
      store(residuals.at(t, i), Vec(present & IntVec(-max(-max(residual, -limit), -limit))));
      store(flags.at(t, i), Vec(~present & IntVec(splat(1.0f))));
      if (t < history - kFlatRows) continue;
      least = present ? min(least, value) : least;
      most = present ? max(most, value) : most;
    }
    const IntVec is_flat = least == most;
    // The lanes past a ragged end hold zeros, which this leaves out.
    const Vec in_run = load_first(reinterpret_cast<const float*>(&is_flat), run.count - i);
    if (history >= kFlatRows && any_above(Vec(IntVec(in_run) & IntVec(splat(1.0f))), Vec{}))
      drop_failed(model, request, run, i, IntVec(in_run) ? most : infinity - infinity, scratch);
  }
}

// token = (MLP(its steps' [r, missing, s]) || E_node || E_tod || E_dow) + position
inline void write_tokens(const PackedModel& model, const Tile& tile, const Run run,
                         Scratch& scratch) {
  const Dims& d = model.dims;
  const Index q = d.width(), value_end = d.value_width, location_end = value_end + d.location_width;
  const Index depth = d.token_steps * kFeatures, tokens = d.tokens();
  const Rows values{scratch.hidden.data(), kPanel}, hidden = values.from(value_end);
  for (Index token = 0; token < tokens; ++token) {
    const float* shared = scratch.calendar.tokens.data() + token * q;
    const float* embedding = model.sensor_table.at(
        run.sensor,
        model.limit_row(kLimits) + (d.embedding_steps > 1 ? token * d.location_width : 0));
    const Rows features{scratch.features.data() + token * depth * kPanel, kPanel};
    if (d.value_hidden) apply<Relu>(model.value_hidden, features, run.vectors(), hidden);
    matmul(Factors<>{model.value_weight.data(), d.value_inputs(), value_end, value_end},
           d.value_hidden ? hidden : features, run.vectors(), {shared}, values);
    const Rows x = tile.x.from(0, token * tile.count + run.lane);
    for (Index i = 0, left = run.count; left > 0; i += kLanes, left -= kLanes) {
      Index f = 0;
      for (; f < value_end; ++f) store_first(x.at(f, i), load(values.at(f, i)), left);
      for (const float* row = embedding + i; f < location_end; ++f, row += kTableBlock)
        store_first(x.at(f, i), load(row) + shared[f], left);
      for (; f < q; ++f) store_first(x.at(f, i), splat(shared[f]), left);
    }
  }
}

// All of the own path that needs no forecast. Each sequence gets horizon + 1 terms: for each step,
//
//   hold_share * present * last reading + scale * (r W_skip)
//
// and then `present`, which is 1 if the last step has a reading.
inline void write_own_terms(const PackedModel& model, const Run run, float* terms,
                            Scratch& scratch) {
  const Dims& d = model.dims;
  const Index horizon = d.horizon, stride = d.own_stride();
  const Rows by_step{scratch.own.data(), kPanel};
  apply(model.skip, steps_of(d, kResidual, scratch), run.vectors(), by_step);
  for (Index i = 0; i < run.count; i += kLanes) {
    auto row = [&](Index index) { return load(model.sensor_table.at(run.sensor, index) + i); };
    auto latest = [&](Feature f) { return load(steps_of(d, f, scratch).at(d.history - 1, i)); };
    const Vec present = 1.0f - latest(kMissing), scale = row(kScaleRow);
    const Vec held = present * (row(kOffsetRow) + row(kSpreadRow) * latest(kSeasonal) +
                                scale * latest(kResidual));
    for (Index t = 0; t < horizon; ++t)
      store(by_step.at(t, i), model.hold_share.data()[t] * held + scale * load(by_step.at(t, i)));
    store(by_step.at(horizon, i), present);
    // A ragged vector goes by way of scratch, since the rows after it are another tile's.
    const Index count = smaller(kLanes, run.count - i);
    float* by_sequence = count == kLanes ? terms + i * stride : scratch.own_by_sequence.data();
    for (Index t = 0; t <= horizon; t += kLanes)
      transpose(by_step.at(t, i), kPanel, by_sequence + t, stride);
    for (Index f = 0; count < kLanes && f < count * stride; f += kLanes)
      store(terms + i * stride + f, load(by_sequence + f));
  }
}

// Eq. 1 and 2: fills tile.x, [q][tokens * count], from the request's [history][m] readings. With
// the own path, it also fills the tile's part of `own_terms`.
inline void embed(const PackedModel& model, const Request& request, const Tile& tile,
                  float* own_terms, Scratch& scratch) {
  const Dims& d = model.dims;
  for (Index lane = 0; lane < tile.count;) {
    const Run run = run_at(tile, lane, d.sensors);
    scratch.calendar.update(model, request.last[run.window]);
    read_run(model, request, run, scratch);
    write_tokens(model, tile, run, scratch);
    if (d.own_path)
      write_own_terms(model, run, own_terms + (tile.first + lane) * d.own_stride(), scratch);
    lane += run.count;
  }
}

// The first layer of Eq. 6, moved ahead of the bridge:
//
//   summaries[sequence] = sum over t of token[t] W[t], from [q] tokens to [head width]
//
// The roles are swapped here: sequences are broadcast and lanes run along the outputs, which gives
// the bridge one row per sequence.
inline void summarise(const Dims& d, const Buffer& weights, const Tile& tile, float* summaries) {
  const Index q = d.width(), stride = d.summary_stride();
  const Rows sums{summaries + tile.first * stride, stride};
  for (Index t = 0; t < d.tokens(); ++t) {
    const Factors<> tokens{tile.x.at(0, t * tile.count), q, tile.count, tile.x.stride};
    const float* weight = weights.data() + t * q * stride;
    for (Panels p(d.head_width); p.next();) {
      const Rows part = sums.from(0, p.first);
      matmul(tokens, {weight + p.first, stride}, p.vectors, {nullptr, t ? part : ConstRows()},
             part);
    }
  }
}

}  // namespace vipfast::VIPFAST_ISA
