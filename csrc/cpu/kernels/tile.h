// A tile is up to one vector of sequences (a sensor in one window) with all their tokens. This file
// fills a tile with tokens and reduces it to one summary per sequence.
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
};

inline Run run_at(const Tile& tile, Index lane, Index sensors) {
  const Index window = (tile.first + lane) / sensors, sensor = (tile.first + lane) % sensors;
  const Index room = smaller(sensors - sensor, kSensorBlock - sensor % kSensorBlock);
  return {window, sensor, lane, smaller(tile.count - lane, room)};
}

// The block of the sensor table that the next tile will be the first to read.
inline Lines next_sensors(const PackedModel& model, const Tile& tile) {
  const Index sensor = (tile.first + tile.count + kSensorBlock - 1) % model.dims.sensors;
  const float* block = model.sensor_table.at(sensor - sensor % kSensorBlock, 0);
  return {block, block + model.sensor_table.rows * kSensorBlock};
}

// A run's readings as [step][feature][kLanes], after the blank steps that fill up the first token.
enum Feature : Index { kResidual, kMissing, kSeasonal };

inline Rows steps_of(const Dims& d, Feature feature, Scratch& scratch) {
  return {scratch.features.data() + (d.padding() * kFeatures + feature) * kLanes,
          kFeatures * kLanes};
}

// r = clip((reading - offset - spread * s) / scale), where s is the seasonal value. This is
// `scale_reading`, a vector at a time.
inline void read_run(const PackedModel& model, const Request& request, const Run run,
                     Scratch& scratch) {
  const Dims& d = model.dims;
  const float* table = model.sensor_table.at(run.sensor, 0);
  auto row = [&](Index index) { return table + index * kSensorBlock; };
  const Rows residuals = steps_of(d, kResidual, scratch), flags = steps_of(d, kMissing, scratch);
  const Rows seasonal = steps_of(d, kSeasonal, scratch);
  PlainSteps nothing;
  seasonal_values(d, scratch.calendar, 0, d.history, {row(kProfileRows), kSensorBlock}, 1, seasonal,
                  nothing);
  const Vec offset = load(row(kOffsetRow)), spread = load(row(kSpreadRow));
  const Vec scale = load(row(kScaleRow)), limit = splat(d.input_limit);
  const float* readings = request.values + run.window * d.history * d.sensors + run.sensor;
  for (Index t = 0; t < d.history; ++t, readings += d.sensors) {
    __builtin_prefetch(readings + 2 * kLine, 0, 2);
    const Vec value = load_first(readings, run.count);
    IntVec missing = value - value != 0.0f;  // NaN and the infinities
    for (float code : d.missing_codes) missing |= value == code;
    const Vec residual = (value - (offset + spread * load(seasonal.at(t)))) / scale;
    store(residuals.at(t), missing ? Vec{} : -max(-max(residual, -limit), -limit));
    store(flags.at(t), missing ? splat(1.0f) : Vec{});
  }
}

// token = (MLP(its steps' [r, missing, s]) || E_node || E_tod || E_dow) + position
inline void write_tokens(const PackedModel& model, const Tile& tile, const Run run,
                         Scratch& scratch) {
  const Dims& d = model.dims;
  const Index q = d.width(), value_end = d.value_width, location_end = value_end + d.location_width;
  const Index depth = d.token_steps * kFeatures;
  const Rows values{scratch.hidden.data(), kLanes}, hidden = values.from(value_end);
  for (Index token = 0; token < d.tokens(); ++token) {
    const float* shared = scratch.calendar.tokens.data() + token * q;
    const float* embedding = model.sensor_table.at(
        run.sensor,
        kProfileRows + d.rank() + (d.embedding_steps > 1 ? token * d.location_width : 0));
    const Rows features{scratch.features.data() + token * depth * kLanes, kLanes};
    if (d.value_hidden) apply<Relu>(model.value_hidden, features, 1, hidden);
    matmul(Factors<>{model.value_weight.data(), d.value_inputs(), value_end, value_end},
           d.value_hidden ? hidden : features, 1, {shared}, values);
    const Rows x = tile.x.from(0, token * tile.count + run.lane);
    Index f = 0;
    for (; f < value_end; ++f) store_first(x.at(f), load(values.at(f)), run.count);
    for (; f < location_end; ++f, embedding += kSensorBlock)
      store_first(x.at(f), load(embedding) + shared[f], run.count);
    for (; f < q; ++f) store_first(x.at(f), splat(shared[f]), run.count);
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
  auto row = [&](Index index) { return load(model.sensor_table.at(run.sensor, index)); };
  auto latest = [&](Feature f) { return load(steps_of(d, f, scratch).at(d.history - 1)); };
  const Vec present = 1.0f - latest(kMissing);
  const Vec held = present * (row(kOffsetRow) + row(kSpreadRow) * latest(kSeasonal) +
                              row(kScaleRow) * latest(kResidual));
  const Rows by_step{scratch.own.data(), kLanes};
  const Rows by_sequence{scratch.own_by_sequence.data(), d.own_stride()};
  apply(model.skip, steps_of(d, kResidual, scratch), 1, by_step);
  for (Index t = 0; t < d.horizon; ++t)
    store(by_step.at(t), model.hold_share.data()[t] * held + row(kScaleRow) * load(by_step.at(t)));
  store(by_step.at(d.horizon), present);
  for (Index t = 0; t <= d.horizon; t += kLanes)
    transpose(by_step.at(t), kLanes, by_sequence.at(0, t), by_sequence.stride);
  for (Index i = 0; i < run.count * by_sequence.stride; i += kLanes)
    store(terms + i, load(by_sequence.data + i));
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
