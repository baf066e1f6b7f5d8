// A tile is up to one vector of sequences (a sensor in one window) with all their steps. This file
// fills a tile with tokens and reduces it to one summary per sequence.
#pragma once

#include "profile.h"

namespace vipfast::VIPFAST_ISA {

struct Tile {
  Index first, count;  // sequences, numbered window * sensors + sensor
  Rows x;              // [feature][step * count + sequence]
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

inline void embed_run(const PackedModel& model, const Request& request, const Tile& tile,
                      const Run run, Scratch& scratch) {
  const Dims& d = model.dims;
  const Index steps = d.history, q = d.width();
  const Index value_end = d.value_width, location_end = value_end + d.location_width;
  const InputRules rules = model.input_rules();
  const float* table = model.sensor_table.at(run.sensor, 0);
  auto row = [&](Index index) { return table + index * kSensorBlock; };
  scratch.calendar.update(model, request.last[run.window]);

  const Rows seasonal{scratch.seasonal.data(), kLanes};
  const Rows residual = seasonal.from(steps), missing = seasonal.from(2 * steps);
  seasonal_values(d, scratch.calendar, 0, steps, {row(kProfileRows), kSensorBlock}, 1, seasonal);
  for (Index t = 0; t < steps; ++t) {
    const float* values = request.values + (run.window * steps + t) * d.sensors + run.sensor;
    const Vec base = load(row(kOffsetRow)) + load(row(kSpreadRow)) * load(seasonal.at(t));
    for (Index i = 0; i < run.count; ++i) {
      const Reading reading = scale_reading(values[i], base[i], row(kScaleRow)[i], rules);
      *residual.at(t, i) = reading.residual;
      *missing.at(t, i) = reading.missing;
    }
  }

  const float* weight = model.value_weight.data();
  for (Index t = 0; t < steps; ++t) {
    const float* shared = scratch.calendar.tokens.data() + t * q;
    const float* embedding =
        row(kProfileRows + d.rank() + (d.embedding_steps > 1 ? t * d.location_width : 0));
    const Vec r = load(residual.at(t)), flag = load(missing.at(t)), s = load(seasonal.at(t));
    const Rows x = tile.x.from(0, t * tile.count + run.lane);
    Index f = 0;
    for (; f < value_end; ++f) {
      const Vec value =
          r * weight[f] + flag * weight[value_end + f] + s * weight[2 * value_end + f];
      store_first(x.at(f), value + shared[f], run.count);
    }
    for (; f < location_end; ++f, embedding += kSensorBlock)
      store_first(x.at(f), load(embedding) + shared[f], run.count);
    for (; f < q; ++f) store_first(x.at(f), splat(shared[f]), run.count);
  }
}

// Eq. 1 and 2: fills tile.x, [q][history * count], from the request's [history][m] readings.
//
//   r = clip((reading - offset - spread * s) / scale), where s is the seasonal value
//   token = ([r, missing, s] W || E_node || E_tod || E_dow) + position
inline void embed(const PackedModel& model, const Request& request, const Tile& tile,
                  Scratch& scratch) {
  for (Index lane = 0; lane < tile.count;) {
    const Run run = run_at(tile, lane, model.dims.sensors);
    embed_run(model, request, tile, run, scratch);
    lane += run.count;
  }
}

// The first layer of Eq. 6, moved ahead of the bridge:
//
//   summaries[sequence] = sum over steps t of token[t] W[t], from [q] tokens to [head width]
//
// The roles are swapped here: sequences are broadcast and lanes run along the outputs, which gives
// the bridge one row per sequence.
inline void summarise(const PackedModel& model, const Tile& tile, float* summaries) {
  const Index q = model.dims.width(), stride = model.dims.summary_stride();
  const Rows sums{summaries + tile.first * stride, stride};
  for (Index t = 0; t < model.dims.history; ++t) {
    const Factors<> tokens{tile.x.at(0, t * tile.count), q, tile.count, tile.x.stride};
    const float* weight = model.summary_weight.data() + t * q * stride;
    for (Panels p(model.dims.head_width); p.next();) {
      const Rows part = sums.from(0, p.first);
      matmul(tokens, {weight + p.first, stride}, p.vectors, {nullptr, t ? part : ConstRows()},
             part);
    }
  }
}

}  // namespace vipfast::VIPFAST_ISA
