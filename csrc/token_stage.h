// The GPU's input stage: raw readings and timestamps to tokens, the own path's recent readings, and
// slots. A block of threads takes a few sensors of one window, in two passes with a barrier
// between. The CPU build runs the same passes, both for Triton's interpreter and to test them.
#pragma once

#include "input_stage.h"

namespace vipfast {

struct TokenTables {
  int sensors, history, horizon, step_seconds;
  int value_width, location_width, time_width, weekday_width, token_steps, embedding_steps;
  int value_hidden;  // 0 unless Eq. 1 is an MLP
  int rank;          // 0 unless seasonal
  bool own_path;
  InputRules rules;
  DayShifts day_shifts;
  const int32_t* sensor_locations;
  const float *offset, *scale, *profile_spread, *profile_basis, *profile_weights;
  const float *value_hidden_weight, *value_hidden_bias;
  const float *value_weight, *sensor_embedding, *time_of_day, *weekday, *position;
};

struct TokenBatch {
  int64_t windows;
  const float* values;  // [window][history][sensor]
  const int64_t* last;  // [window]
  float* features;      // [window][sensor][history][kFeatures], from the first pass to the second
  float* tokens;        // [window][sensor][token][width]
  float* recent;        // [window][sensor][history + 2], with the own path
  int32_t* slots;       // [window][history + horizon]
};

constexpr int kBlockSensors = 8;

// One thread's place in the work.
struct TokenThread {
  int window, first_sensor, sensors;
  int index, count;  // among the threads of its block
};

VIPFAST_SHARED int token_width(const TokenTables& t) {
  return t.value_width + t.location_width + t.time_width + t.weekday_width;
}

VIPFAST_SHARED int token_count(const TokenTables& t) {
  return (t.history + t.token_steps - 1) / t.token_steps;
}

VIPFAST_SHARED int blocks_per_window(const TokenTables& t) {
  return (t.sensors + kBlockSensors - 1) / kBlockSensors;
}

VIPFAST_SHARED TokenThread token_thread(const TokenTables& t, int block, int index, int count) {
  const int first = block % blocks_per_window(t) * kBlockSensors, left = t.sensors - first;
  return {block / blocks_per_window(t), first, left < kBlockSensors ? left : kBlockSensors, index,
          count};
}

VIPFAST_SHARED Slot slot_of(const TokenTables& t, const TokenBatch& batch, int window, int step) {
  return calendar_slot(batch.last[window], step + 1 - t.history, t.step_seconds, t.day_shifts);
}

VIPFAST_SHARED int week_slot(const TokenTables& t, Slot slot) {
  return slot.weekday * slots_per_day(t.step_seconds) + slot.of_day;
}

VIPFAST_SHARED float seasonal_value(const TokenTables& t, const TokenBatch& batch, int window,
                                    int64_t location, int step) {
  const int64_t slot = week_slot(t, slot_of(t, batch, window, step));
  const float *basis = t.profile_basis + slot * t.rank,
              *weights = t.profile_weights + location * t.rank;
  float seasonal = 0.0f;
  for (int r = 0; r < t.rank; ++r) seasonal += basis[r] * weights[r];
  return seasonal;
}

// One reading's [residual, missing, seasonal value]. The own path gets each step's residual, then
// whether the last step has a reading, and then that reading as the clip left it, or 0.
//
// Each thread judges its sensor for itself, which spares a pass. For a sound one, that takes a load
// or two.
VIPFAST_SHARED void write_reading(const TokenTables& t, const TokenBatch& batch, int window,
                                  int sensor, int step) {
  const int64_t location = t.sensor_locations[sensor];
  const float offset = t.offset[location], spread = t.profile_spread[location];
  const float seasonal = seasonal_value(t, batch, window, location, step);
  const float base = offset + spread * seasonal;
  const WindowReadings readings{batch.values + int64_t{window} * t.history * t.sensors, t.history,
                                t.sensors};
  const float value = readings.at(step, sensor);
  const auto usual = [&](int at) {
    return offset + spread * seasonal_value(t, batch, window, location, at);
  };
  bool present = is_reading(value, sensor, t.rules);
  if (present && t.history >= kFlatRows && is_flat_at(value, readings, sensor, t.rules) &&
      has_failed(value, readings, sensor, t.rules, usual))
    present = value == 0.0f && is_closed(readings, t.rules);
  const float residual =
      present ? clipped_residual(value, base, t.scale[location], t.rules.limit) : 0.0f;

  const int64_t sequence = int64_t{window} * t.sensors + sensor;
  float* features = batch.features + (sequence * t.history + step) * kFeatures;
  features[0] = residual;
  features[1] = present ? 0.0f : 1.0f;
  features[2] = seasonal;
  if (!t.own_path) return;
  float* recent = batch.recent + sequence * (t.history + 2);
  recent[step] = residual;
  if (step < t.history - 1) return;
  recent[t.history] = present ? 1.0f : 0.0f;
  recent[t.history + 1] = present ? base + t.scale[location] * residual : 0.0f;
}

// The first pass, a reading to a thread. A window's first block also writes its slots.
VIPFAST_SHARED void write_features(const TokenTables& t, const TokenBatch& batch, TokenThread me) {
  for (int i = me.index; i < me.sensors * t.history; i += me.count)
    write_reading(t, batch, me.window, me.first_sensor + i / t.history, i % t.history);
  const int steps = me.first_sensor == 0 ? t.history + t.horizon : 0;
  for (int step = me.index; step < steps; step += me.count)
    batch.slots[int64_t{me.window} * steps + step] =
        week_slot(t, slot_of(t, batch, me.window, step));
}

// Adds a token's features times one column of `weights` to each of the block's sensors' sums.
VIPFAST_SHARED void add_weighted_features(const TokenTables& t, const float* features,
                                          int first_step, int sensors, const float* weights,
                                          int columns, float (&sums)[kBlockSensors]) {
  const int start = first_step * kFeatures, stride = t.history * kFeatures;
  for (int i = start < 0 ? 0 : start; i < start + t.token_steps * kFeatures; ++i) {
    const float weight = weights[(i - start) * columns];
    for (int s = 0; s < kBlockSensors; ++s)
      if (s < sensors) sums[s] += features[s * stride + i] * weight;
  }
}

// One column of one token, for all of the block's sensors. By Eq. 1 and 2, with the time of the
// token's last step:
//
//   token = (MLP(its steps' features) || E_node || E_tod || E_dow) + position
//
// Each column works the MLP's few hidden units out for itself, which spares a third pass.
VIPFAST_SHARED void write_column(const TokenTables& t, const TokenBatch& batch, TokenThread me,
                                 int token, int column) {
  const int width = token_width(t), tokens = token_count(t);
  const int first_step = t.history - (tokens - token) * t.token_steps;  // below 0 in the padding
  const int64_t first_sequence = int64_t{me.window} * t.sensors + me.first_sensor;
  float sums[kBlockSensors] = {}, common = t.position[token * width + column];

  int feature = column;
  if (feature < t.value_width) {
    const float* features = batch.features + first_sequence * t.history * kFeatures;
    const float* weights = t.value_weight + feature;
    if (!t.value_hidden)
      add_weighted_features(t, features, first_step, me.sensors, weights, t.value_width, sums);
    for (int unit = 0; unit < t.value_hidden; ++unit) {
      float hidden[kBlockSensors];
      for (int s = 0; s < kBlockSensors; ++s) hidden[s] = t.value_hidden_bias[unit];
      add_weighted_features(t, features, first_step, me.sensors, t.value_hidden_weight + unit,
                            t.value_hidden, hidden);
      const float weight = weights[unit * t.value_width];
      for (int s = 0; s < kBlockSensors; ++s) sums[s] += (hidden[s] > 0 ? hidden[s] : 0) * weight;
    }
  } else if ((feature -= t.value_width) < t.location_width) {
    const int64_t row =
        int64_t{me.first_sensor} * t.embedding_steps + (t.embedding_steps > 1 ? token : 0);
    const float* embedding = t.sensor_embedding + row * t.location_width + feature;
    for (int s = 0; s < kBlockSensors; ++s)
      if (s < me.sensors) sums[s] = embedding[s * t.embedding_steps * t.location_width];
  } else {
    const Slot slot = slot_of(t, batch, me.window, first_step + t.token_steps - 1);
    feature -= t.location_width;
    common += feature < t.time_width
                  ? t.time_of_day[slot.of_day * t.time_width + feature]
                  : t.weekday[slot.weekday * t.weekday_width + feature - t.time_width];
  }
  float* out = batch.tokens + (first_sequence * tokens + token) * width + column;
  for (int s = 0; s < kBlockSensors; ++s)
    if (s < me.sensors) out[s * tokens * width] = sums[s] + common;
}

// The second pass, a column to a thread.
VIPFAST_SHARED void write_tokens(const TokenTables& t, const TokenBatch& batch, TokenThread me) {
  const int width = token_width(t);
  for (int i = me.index; i < token_count(t) * width; i += me.count)
    write_column(t, batch, me, i / width, i % width);
}

inline void run_token_stage_on_host(const TokenTables& t, const TokenBatch& batch) {
  for (int block = 0; block < batch.windows * blocks_per_window(t); ++block) {
    write_features(t, batch, token_thread(t, block, 0, 1));
    write_tokens(t, batch, token_thread(t, block, 0, 1));
  }
}

}  // namespace vipfast
