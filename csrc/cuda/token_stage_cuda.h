// The token stage on a GPU. Both functions throw std::runtime_error with CUDA's own message.
#pragma once

#include "../token_stage.h"

namespace vipfast {

// Throws unless the driver is new enough and the module holds code for this GPU.
void check_device(int device);

void launch_token_stage(const TokenTables& tables, const TokenBatch& batch, int device,
                        uintptr_t stream);

}  // namespace vipfast
