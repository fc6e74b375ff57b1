#pragma once

#include "runtime/format/model_file.h"

namespace sparsetorch::runtime {

/// Refuses a later format, and a required feature of the engine's that this one lacks.
void check_features(const ModelFile& file);

/// The file's steps and outputs. Their kinds and keys are checked, but not yet their shapes.
ProgramSource read_program(const ModelFile& file, const char* key);

}  // namespace sparsetorch::runtime
