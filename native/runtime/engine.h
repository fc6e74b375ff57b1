// The engine's whole interface, in plain C: load a model from bytes, run it, and free it.
// docs/runtime-format.md specifies the bytes. No function throws, and none trusts what it is given to read.
#pragma once

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
  SPARSETORCH_OK,
  /// The bytes are no whole model.
  SPARSETORCH_DAMAGED,
  /// The model needs a later engine.
  SPARSETORCH_UNSUPPORTED,
  /// The batch does not fit the model.
  SPARSETORCH_BAD_INPUT,
  SPARSETORCH_NO_MEMORY,
  /// A fault of the engine or of the system.
  SPARSETORCH_FAULT,
} sparsetorch_status;

/// What went wrong, as a phrase that ends in a zero byte.
typedef struct {
  char message[256];
} sparsetorch_error;

/// A model's file. The engine keeps nothing of it after loading.
typedef struct {
  int64_t size;
  /// All of it; or null, to have `read` called for each part, so that it need never be in memory whole.
  const uint8_t* data;
  /// Returns 0 if it failed. Calls may come from several threads, one at a time.
  int (*read)(void* context, int64_t offset, int64_t count, uint8_t* into);
  void* context;
} sparsetorch_bytes;

/// All zeros are the defaults.
typedef struct {
  /// The caller's included.
  int threads;
  /// The instruction sets that may be used, with commas between them. By default any that the CPU has.
  const char* instruction_sets;
  /// `dense` or `sparse` for every layer. By default each gets the kernel that is measured to be faster.
  const char* kernels;
  /// For bytes that were just made, and so have no checksum.
  int skips_checksum;
  /// The key of the metadata that holds the program: `first_tier` for a cascade's. By default `program`.
  const char* program;
} sparsetorch_options;

typedef struct {
  float* data;
  int64_t count;
} sparsetorch_floats;

typedef struct {
  const int32_t* data;
  int64_t count;
} sparsetorch_integers;

typedef void (*sparsetorch_work)(const void* closure, int thread);

/// Threads to run on.
typedef struct {
  int threads;
  void* context;
  /// Calls `work` `count` times and waits. Calls that overlap get different threads' numbers.
  void (*run)(void* context, int count, sparsetorch_work work, const void* closure);
} sparsetorch_workers;

/// Items laid end to end. What a model does not use may be empty.
typedef struct {
  /// Where each item's tokens start, and then where the last one's end. An item of arrays counts as one
  /// token.
  sparsetorch_integers starts;
  /// One for each token.
  sparsetorch_integers ids;
  sparsetorch_integers types;
  sparsetorch_integers positions;
  /// How many of each item's first tokens pooling leaves out.
  sparsetorch_integers unpooled;
  /// For the input steps, in their order.
  const sparsetorch_floats* inputs;
  int64_t input_count;
  /// To be filled. Each has exactly the size of its step's matrix.
  const sparsetorch_floats* outputs;
  int64_t output_count;
  /// If it has a value for each step, the batch runs on one thread, and each step's seconds are added to it.
  sparsetorch_floats step_seconds;
  /// By default the model's own threads.
  const sparsetorch_workers* workers;
} sparsetorch_batch;

typedef struct sparsetorch_model sparsetorch_model;

/// Checks the file, and packs its weights for this CPU.
sparsetorch_status sparsetorch_load(const sparsetorch_bytes* bytes, const sparsetorch_options* options,
                                    sparsetorch_model** model, sparsetorch_error* error);

/// The checksum, the instruction set, the bytes of the layers, each step's matrix and which steps are
/// outputs, as JSON that lives as long as the model.
const char* sparsetorch_describe(const sparsetorch_model* model);

/// Calls from several threads take turns.
sparsetorch_status sparsetorch_run(sparsetorch_model* model, const sparsetorch_batch* batch,
                                   sparsetorch_error* error);

/// No run may be in progress.
void sparsetorch_free(sparsetorch_model* model);

#ifdef __cplusplus
}
#endif
