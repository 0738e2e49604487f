#include "checksum.hpp"

#include <cstdio>

#include "bobop/engine.hpp"

namespace bobop {
namespace {

constexpr std::string_view marker = ":\"crc32:", blank = "00000000";

constexpr std::array<std::uint32_t, 256> remainders = [] {
  std::array<std::uint32_t, 256> table{};
  for (std::uint32_t byte = 0; byte < table.size(); ++byte) {
    std::uint32_t value = byte;
    for (int bit = 0; bit < 8; ++bit) value = value >> 1 ^ (value & 1 ? 0xedb88320u : 0);
    table[byte] = value;
  }
  return table;
}();

// As zlib has it: goes on from the checksum of the bytes before.
std::uint32_t crc32(std::string_view bytes, std::uint32_t before) {
  std::uint32_t state = ~before;
  for (const unsigned char byte : bytes) state = state >> 8 ^ remainders[(state ^ byte) & 0xff];
  return ~state;
}

bool matches(std::string_view content, std::size_t digits) {
  if (digits + blank.size() > content.size()) return false;
  const std::uint32_t head = crc32(blank, crc32(content.substr(0, digits), 0));
  char text[blank.size() + 1];
  std::snprintf(text, sizeof text, "%08x",
                unsigned(crc32(content.substr(digits + blank.size()), head)));
  return content.substr(digits, blank.size()) == text;
}

}  // namespace

void verify_checksum(std::string_view content, std::string_view header, bool required) {
  const std::size_t at = header.find(marker), start = header.data() - content.data();
  if (at == header.npos ? required : !matches(content, start + at + marker.size())) {
    throw Error("the model file is cut short or damaged: it does not match its checksum");
  }
}

}  // namespace bobop
