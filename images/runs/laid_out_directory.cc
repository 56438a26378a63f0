#include "images/runs/laid_out_directory.h"

#include <cstdio>

#include "images/util/path.h"

namespace memimg {

// Delegating makes the destructor run if this throws.
LaidOutDirectory::LaidOutDirectory(const DirectoryLayout& layout, const std::string& directory,
                                   const Progress& progress)
    : LaidOutDirectory() {
  for (const auto& [name, contents] : layout) {
    const std::string path = join_path(directory, name);
    make_folder(directory_of(path));
    const File file = File::open(path, O_WRONLY | O_CREAT | O_EXCL);
    made_.push_back(path);
    file.reserve(0, contents.size());
    write_sparse(contents, file, progress);
  }
}

LaidOutDirectory::~LaidOutDirectory() {
  for (auto path = made_.rbegin(); path != made_.rend(); ++path) std::remove(path->c_str());
}

void LaidOutDirectory::make_folder(const std::string& path) {
  if (status_of(path)) return;
  make_folder(directory_of(path));
  if (mkdir(path.c_str(), 0700) != 0) fail_errno("cannot create {}", path);
  made_.push_back(path);
}

}  // namespace memimg
