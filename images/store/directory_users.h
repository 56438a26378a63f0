// Seeing which directories other programs use, though they take no lock.
#pragma once

#include <string>
#include <vector>

namespace memimg {

// The paths that each running CRIU has open, its images directory among them. It sees only the
// processes of this pid namespace that it may look into.
std::vector<std::string> paths_open_in_criu();

// Whether any process, in any namespace, has a pages file of the directory open. False where the
// kernel does not say, as for another user's files or on a network filesystem.
bool has_open_pages(const std::string& directory);

}  // namespace memimg
