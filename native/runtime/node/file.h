#pragma once

#include <cstdint>
#include <cstdio>
#include <memory>
#include <string>

#if defined(_WIN32)
#include <windows.h>
#endif

namespace sparsetorch::runtime {

/// A file to read. C's functions serve, since C++'s streams would add a third to the binary.
class File {
 public:
  explicit File(const std::string& utf8_path) : file_(open(utf8_path)) {}

  /// 0 for one that did not open.
  int64_t size() const { return file_ && fseeko(file_.get(), 0, SEEK_END) == 0 ? ftello(file_.get()) : 0; }

  bool read(int64_t offset, int64_t count, uint8_t* into) {
    return file_ && fseeko(file_.get(), offset, SEEK_SET) == 0 &&
           std::fread(into, 1, count, file_.get()) == size_t(count);
  }

 private:
  struct Close {
    void operator()(std::FILE* file) const { std::fclose(file); }
  };

  static std::FILE* open(const std::string& utf8_path) {
#if defined(_WIN32)
    std::wstring wide(utf8_path.size(), 0);
    MultiByteToWideChar(CP_UTF8, 0, utf8_path.data(), int(utf8_path.size()), wide.data(), int(wide.size()));
    return _wfopen(wide.c_str(), L"rb");
#else
    return std::fopen(utf8_path.c_str(), "rb");
#endif
  }

  std::unique_ptr<std::FILE, Close> file_;
};

}  // namespace sparsetorch::runtime
