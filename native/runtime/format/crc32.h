#pragma once

#include <cstdint>
#include <span>

namespace sparsetorch::runtime {

/// The CRC-32 of zlib and PNG, continued from that of the bytes before these. It starts at 0.
uint32_t crc32(uint32_t before, std::span<const uint8_t> bytes);

}  // namespace sparsetorch::runtime
