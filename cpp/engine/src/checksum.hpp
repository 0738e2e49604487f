// The model file's checksum. docs/model-file.md defines it.
#pragma once

#include <string_view>

namespace bobop {

// Throws Error unless the file matches the checksum in its header, which is a part of `content`.
// A file from before checksums passes, unless one is `required`.
void verify_checksum(std::string_view content, std::string_view header, bool required);

}  // namespace bobop
