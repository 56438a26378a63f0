// Prints the name of a source's root process. It includes every public header.
#include <iostream>

#include <memimg/analysis.h>
#include <memimg/checkpoint.h>
#include <memimg/core.h>
#include <memimg/host.h>
#include <memimg/snapshot.h>

int main(int argc, char** argv) try {
  std::cout << memimg::Snapshot::open(argc > 1 ? argv[1] : "").process().name << '\n';
  return 0;
} catch (const memimg::Error& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
