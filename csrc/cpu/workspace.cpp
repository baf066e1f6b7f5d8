#include "workspace.h"

#include <algorithm>

namespace vipfast {

Calendar::Calendar(const Dims& d)
    : tokens(d.tokens() * d.width()),
      basis(round_up(d.rank(), kRankChunk) * (d.history + d.horizon)) {}

void Calendar::update(const PackedModel& model, int64_t time) {
  if (valid && time == last) return;
  valid = true;
  last = time;
  const Dims& d = model.dims;
  const Index q = d.width(), rank = d.rank(), steps = d.history + d.horizon;
  const Index slots = slots_per_day(d.step_seconds);
  std::copy_n(model.position.data(), d.tokens() * q, tokens.data());
  for (Index t = 0; t < steps; ++t) {
    const Slot slot =
        calendar_slot(last, static_cast<int>(t + 1 - d.history), d.step_seconds, d.day_shifts());
    const float* week_row =
        model.profile_basis.data() + (slot.weekday * slots + slot.of_day) * rank;
    for (Index r = 0; r < rank; r += kRankChunk)
      std::copy_n(week_row + r, std::min(kRankChunk, rank - r),
                  basis.data() + r * steps + t * kRankChunk);
    const Index padded = t + d.padding();
    if (t >= d.history || (padded + 1) % d.token_steps)
      continue;  // a token has its last step's time
    float* token = tokens.data() + padded / d.token_steps * q + d.value_width + d.location_width;
    for (Index f = 0; f < d.time_width; ++f)
      *token++ += model.time_of_day.data()[slot.of_day * d.time_width + f];
    for (Index f = 0; f < d.weekday_width; ++f)
      *token++ += model.weekday.data()[slot.weekday * d.weekday_width + f];
  }
}

Scratch::Scratch(const Dims& d) : calendar(d) {
  const Index q = d.width(), tile = row_stride(std::max(d.tokens() * kLine, kTileTokens));
  const Index stride = std::max(tile, d.spatial_layers ? kBlockStride : 0);
  tokens.reserve(q * tile);
  projected.reserve((2 * d.key_width() + q) * stride);
  mixed.reserve(q * stride);
  hidden.reserve(std::max({d.feed_forward, d.head_width, d.value_width + d.value_hidden}) *
                 kWidestPanel);
  scores.reserve(std::max(kKeyTile * kWidestPanel, d.tokens() * d.tokens() * kLine));
  softmax.reserve(2 * kBlockStride);
  attended.reserve(q / d.heads() * kTokenBlock);
  features.reserve(kFeatures * d.tokens() * d.token_steps * kWidestPanel);
  own.reserve(d.own_stride() * kWidestPanel);
  own_by_sequence.reserve(d.own_stride() * kLine);
  context.reserve((d.seasonal_steps() + d.outputs()) * kTableBlock);
  bridged.reserve(kHeadBlocks * d.summary_stride() * kTableBlock);
  gathered.reserve(kWidestPanel * d.summary_stride());
}

Workspace::Workspace(const Dims& dims, int threads) : pool(threads) {
  scratch.reserve(threads);
  for (int thread = 0; thread < threads; ++thread) scratch.emplace_back(dims);
}

}  // namespace vipfast
