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

// A run's readings as three features, each [history][kLanes].
struct Features {
  Rows residual, missing, seasonal;
};

// r = clip((reading - offset - spread * s) / scale), where s is the seasonal value.
inline Features read_run(const PackedModel& model, const Request& request, const Run run,
                         Scratch& scratch) {
  const Dims& d = model.dims;
  const InputRules rules = model.input_rules();
  const float* table = model.sensor_table.at(run.sensor, 0);
  auto row = [&](Index index) { return table + index * kSensorBlock; };
  const Rows all{scratch.features.data(), kLanes};
  const Features features{all, all.from(d.history), all.from(2 * d.history)};
  seasonal_values(d, scratch.calendar, 0, d.history, {row(kProfileRows), kSensorBlock}, 1,
                  features.seasonal);
  for (Index t = 0; t < d.history; ++t) {
    const float* values = request.values + (run.window * d.history + t) * d.sensors + run.sensor;
    const Vec base = load(row(kOffsetRow)) + load(row(kSpreadRow)) * load(features.seasonal.at(t));
    for (Index i = 0; i < run.count; ++i) {
      const Reading reading = scale_reading(values[i], base[i], row(kScaleRow)[i], rules);
      *features.residual.at(t, i) = reading.residual;
      *features.missing.at(t, i) = reading.missing;
    }
  }
  return features;
}

// token = (its steps' [r, missing, s] W || E_node || E_tod || E_dow) + position
inline void write_tokens(const PackedModel& model, const Features& features, const Tile& tile,
                         const Run run, const Calendar& calendar) {
  const Dims& d = model.dims;
  const Index q = d.width(), value_end = d.value_width, location_end = value_end + d.location_width;
  for (Index token = 0; token < d.tokens(); ++token) {
    const Index first_step = token * d.token_steps - d.padding();
    const float* shared = calendar.tokens.data() + token * q;
    const float* embedding = model.sensor_table.at(
        run.sensor,
        kProfileRows + d.rank() + (d.embedding_steps > 1 ? token * d.location_width : 0));
    const Rows x = tile.x.from(0, token * tile.count + run.lane);
    Index f = 0;
    for (; f < value_end; ++f) {
      Vec value = splat(shared[f]);
      for (Index t = larger(first_step, 0); t < first_step + d.token_steps; ++t) {
        const float* weight =
            model.value_weight.data() + (t - first_step) * kFeatures * value_end + f;
        value += load(features.residual.at(t)) * weight[0] +
                 load(features.missing.at(t)) * weight[value_end] +
                 load(features.seasonal.at(t)) * weight[2 * value_end];
      }
      store_first(x.at(f), value, run.count);
    }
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
inline void write_own_terms(const PackedModel& model, const Features& features, const Run run,
                            float* terms, Scratch& scratch) {
  const Dims& d = model.dims;
  auto row = [&](Index index) { return load(model.sensor_table.at(run.sensor, index)); };
  const Index last = d.history - 1, stride = d.horizon + 1;
  const Vec present = 1.0f - load(features.missing.at(last));
  const Vec held = present * (row(kOffsetRow) + row(kSpreadRow) * load(features.seasonal.at(last)) +
                              row(kScaleRow) * load(features.residual.at(last)));
  const Rows skipped{scratch.own.data(), kLanes};
  apply(model.skip, features.residual, 1, skipped);
  for (Index t = 0; t < d.horizon; ++t) {
    const Vec term = model.hold_share.data()[t] * held + row(kScaleRow) * load(skipped.at(t));
    for (Index i = 0; i < run.count; ++i) terms[i * stride + t] = term[i];
  }
  for (Index i = 0; i < run.count; ++i) terms[i * stride + d.horizon] = present[i];
}

// Eq. 1 and 2: fills tile.x, [q][tokens * count], from the request's [history][m] readings. With
// the own path, it also fills the tile's part of `own_terms`.
inline void embed(const PackedModel& model, const Request& request, const Tile& tile,
                  float* own_terms, Scratch& scratch) {
  const Dims& d = model.dims;
  for (Index lane = 0; lane < tile.count;) {
    const Run run = run_at(tile, lane, d.sensors);
    scratch.calendar.update(model, request.last[run.window]);
    const Features features = read_run(model, request, run, scratch);
    write_tokens(model, features, tile, run, scratch.calendar);
    if (d.own_path)
      write_own_terms(model, features, run, own_terms + (tile.first + lane) * (d.horizon + 1),
                      scratch);
    lane += run.count;
  }
}

// The first layer of Eq. 6, moved ahead of the bridge:
//
//   summaries[sequence] = sum over t of token[t] W[t], from [q] tokens to [summary width]
//
// The roles are swapped here: sequences are broadcast and lanes run along the outputs, which gives
// the bridge one row per sequence.
inline void summarise(const PackedModel& model, const Tile& tile, float* summaries) {
  const Index q = model.dims.width(), stride = model.dims.summary_stride();
  const Rows sums{summaries + tile.first * stride, stride};
  for (Index t = 0; t < model.dims.tokens(); ++t) {
    const Factors<> tokens{tile.x.at(0, t * tile.count), q, tile.count, tile.x.stride};
    const float* weight = model.summary_weight.data() + t * q * stride;
    for (Panels p(model.dims.summary_width()); p.next();) {
      const Rows part = sums.from(0, p.first);
      matmul(tokens, {weight + p.first, stride}, p.vectors, {nullptr, t ? part : ConstRows()},
             part);
    }
  }
}

}  // namespace vipfast::VIPFAST_ISA
