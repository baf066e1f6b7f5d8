// The GPU's input stage, one element at a time: raw readings and timestamps to tokens, the
// own path's recent readings, and slots.
// The CPU build runs the same body, both for Triton's interpreter and to test it.
#pragma once

#include "input_stage.h"

namespace vipfast {

struct TokenTables {
  int sensors, history, horizon, step_seconds;
  int value_width, location_width, time_width, weekday_width, token_steps, embedding_steps;
  int rank;  // 0 unless seasonal
  bool own_path;
  InputRules rules;
  const int32_t* sensor_locations;
  const float *offset, *scale, *profile_spread, *profile_basis, *profile_weights;
  const float *value_weight, *sensor_embedding, *time_of_day, *weekday, *position;
};

struct TokenBatch {
  int64_t windows;
  const float* values;  // [window][history][sensor]
  const int64_t* last;  // [window]
  float* tokens;        // [window][sensor][token][width]
  float* recent;        // [window][sensor][history + 2], with the own path
  int32_t* slots;       // [window][history + horizon]
};

VIPFAST_SHARED int token_width(const TokenTables& t) {
  return t.value_width + t.location_width + t.time_width + t.weekday_width;
}

VIPFAST_SHARED int token_count(const TokenTables& t) {
  return (t.history + t.token_steps - 1) / t.token_steps;
}

VIPFAST_SHARED int64_t token_elements(const TokenTables& t, const TokenBatch& batch) {
  return batch.windows * t.sensors * token_count(t) * token_width(t);
}

VIPFAST_SHARED int64_t recent_elements(const TokenTables& t, const TokenBatch& batch) {
  return t.own_path ? batch.windows * t.sensors * (t.history + 2) : 0;
}

VIPFAST_SHARED int64_t stage_elements(const TokenTables& t, const TokenBatch& batch) {
  return token_elements(t, batch) + recent_elements(t, batch) +
         batch.windows * (t.history + t.horizon);
}

VIPFAST_SHARED Slot slot_of(const TokenTables& t, const TokenBatch& batch, int64_t window,
                            int step) {
  return calendar_slot(batch.last[window], step + 1 - t.history, t.step_seconds);
}

VIPFAST_SHARED int week_slot(const TokenTables& t, Slot slot) {
  return slot.weekday * slots_per_day(t.step_seconds) + slot.of_day;
}

struct StepFeatures {
  Reading reading;
  float seasonal;
  float clipped;  // the reading in original units, as the clip left it
};

// A sequence is a sensor in one window, numbered window * sensors + sensor.
VIPFAST_SHARED StepFeatures step_features(const TokenTables& t, const TokenBatch& batch,
                                          int64_t sequence, int step) {
  const int64_t window = sequence / t.sensors, sensor = sequence % t.sensors;
  const int64_t location = t.sensor_locations[sensor];
  const int64_t basis_row = int64_t{week_slot(t, slot_of(t, batch, window, step))} * t.rank;
  float seasonal = 0.0f;
  for (int r = 0; r < t.rank; ++r)
    seasonal += t.profile_basis[basis_row + r] * t.profile_weights[location * t.rank + r];
  const float base = t.offset[location] + t.profile_spread[location] * seasonal;
  const float value = batch.values[(window * t.history + step) * t.sensors + sensor];
  const Reading reading = scale_reading(value, base, t.scale[location], t.rules);
  return {reading, seasonal, base + t.scale[location] * reading.residual};
}

// By Eq. 1 and 2, with the time of the token's last step:
//
//   token = (its steps' [residual, missing, seasonal value] W || E_node || E_tod || E_dow) +
//   position
VIPFAST_SHARED float token_element(const TokenTables& t, const TokenBatch& batch, int64_t index) {
  const int width = token_width(t), tokens = token_count(t);
  const int column = static_cast<int>(index % width);
  const int token = static_cast<int>(index / width % tokens);
  const int64_t sequence = index / width / tokens;
  const int first_step = t.history - (tokens - token) * t.token_steps;  // below 0 in the padding
  const Slot slot = slot_of(t, batch, sequence / t.sensors, first_step + t.token_steps - 1);

  float element = 0.0f;
  int feature = column;
  if (feature < t.value_width) {
    for (int step = first_step < 0 ? 0 : first_step; step < first_step + t.token_steps; ++step) {
      const StepFeatures f = step_features(t, batch, sequence, step);
      const float* weight =
          t.value_weight + (step - first_step) * kFeatures * t.value_width + feature;
      element += f.reading.residual * weight[0] + f.reading.missing * weight[t.value_width] +
                 f.seasonal * weight[2 * t.value_width];
    }
  } else if ((feature -= t.value_width) < t.location_width) {
    const int64_t sensor = sequence % t.sensors;
    const int64_t row = sensor * t.embedding_steps + (t.embedding_steps > 1 ? token : 0);
    element = t.sensor_embedding[row * t.location_width + feature];
  } else if ((feature -= t.location_width) < t.time_width) {
    element = t.time_of_day[slot.of_day * t.time_width + feature];
  } else {
    element = t.weekday[slot.weekday * t.weekday_width + feature - t.time_width];
  }
  return element + t.position[token * width + column];
}

// Each step's residual, then whether the last step has a reading, and then that reading or 0.
VIPFAST_SHARED float recent_element(const TokenTables& t, const TokenBatch& batch, int64_t index) {
  const int column = static_cast<int>(index % (t.history + 2));
  const int step = column < t.history ? column : t.history - 1;
  const StepFeatures f = step_features(t, batch, index / (t.history + 2), step);
  if (column < t.history) return f.reading.residual;
  return (1.0f - f.reading.missing) * (column == t.history ? 1.0f : f.clipped);
}

// Writes element `index` of the tokens, the recent readings and the slots, counted end to end.
VIPFAST_SHARED void stage_element(const TokenTables& t, const TokenBatch& batch, int64_t index) {
  if (index < token_elements(t, batch)) {
    batch.tokens[index] = token_element(t, batch, index);
  } else if ((index -= token_elements(t, batch)) < recent_elements(t, batch)) {
    batch.recent[index] = recent_element(t, batch, index);
  } else {
    index -= recent_elements(t, batch);
    const int steps = t.history + t.horizon;
    batch.slots[index] =
        week_slot(t, slot_of(t, batch, index / steps, static_cast<int>(index % steps)));
  }
}

}  // namespace vipfast
