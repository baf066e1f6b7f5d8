// What the stand-in throws for a kernel's mistake, and for anything that it does not know.
#pragma once

#include <stdexcept>

namespace stand_in {

struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

}  // namespace stand_in
