# The C++ test, in three builds. Each must give the reference's forecasts.
.PHONY: test-cpp cpp-builds sanitize test-clang test-arm

CPP_FLAGS := -std=c++17 -Icsrc -pthread -Wno-psabi
# As CMakeLists.txt builds it, since a misaligned vector move shows only in optimised code.
RELEASE_FLAGS := -O3 -ffp-contract=fast -fno-math-errno -Wall -Wextra -Werror
ENGINE_SOURCES := $(filter-out %/bindings.cpp,$(wildcard csrc/cpu/*.cpp))
CASES := build/engine-cases

# Instruction sets, each with its number of lanes.
HOST_KERNELS := baseline-4
ifeq ($(shell uname -m),x86_64)
HOST_FLAGS := -DVIPFAST_X86
HOST_KERNELS += avx2-8 avx512-16
endif

COMPILE_sanitize := $(CXX) $(HOST_FLAGS) -g1 -fsanitize=address,undefined -fno-sanitize-recover=all
COMPILE_clang := clang++ $(HOST_FLAGS) $(RELEASE_FLAGS)
COMPILE_arm := aarch64-linux-gnu-g++ -static $(RELEASE_FLAGS) -fno-schedule-insns

test-cpp: sanitize test-clang test-arm

cpp-builds: build/sanitize/engine_test build/clang/engine_test build/arm/engine_test

sanitize: build/sanitize/engine_test $(CASES)
	$^

test-clang: build/clang/engine_test $(CASES)
	$^

test-arm: build/arm/engine_test $(CASES)
	qemu-aarch64 $^

$(CASES): install
	$(BIN)/python tests/cpp/write_cases.py $@

build/sanitize/engine_test: $(HOST_KERNELS:%=build/sanitize/%.o)
build/clang/engine_test: $(HOST_KERNELS:%=build/clang/%.o)
build/arm/engine_test: build/arm/baseline-4.o

build/%/engine_test: tests/cpp/engine_test.cpp $(ENGINE_SOURCES)
	$(COMPILE_$*) $(CPP_FLAGS) $^ -o $@

# The stem is BUILD/ISA-LANES.
build/%.o: $(NATIVE_SOURCES)
	mkdir -p $(@D)
	$(COMPILE_$(*D)) $(CPP_FLAGS) -c csrc/cpu/kernels/forward.cpp -o $@ \
		-DVIPFAST_ISA=$(word 1,$(subst -, ,$(*F))) -DVIPFAST_LANES=$(word 2,$(subst -, ,$(*F)))
