// The turns that several sections give. Each writes in the current directory.
#pragma once

#include "tools/bench/rounds.h"
#include "tools/bench/target.h"

namespace memimg::bench {

using Turn = std::function<Readings()>;

// Runs `command` and removes `outputs`. Reads "total" in ms, and "peak" in MiB.
Turn timed(const Words& command, const Words& outputs = {}, int worst_status = 0);

// As `timed`, and reads the "stall" of the target too. From memimg's JSON, if it prints any, come
// "frozen" in ms, and "written" and "changed" in MiB; "to disk" is the kernel's count.
Turn stalling(const Target& target, const Words& command, const Words& outputs = {});
// Adds the "noise": the target's longest gap when it is left alone for the turn's "total".
Turn with_noise(const Target& target, const Turn& turn, Start start = Start::kWarm);

// These are `stalling`.
Turn plain_dump(const Target& target, const Words& flags = {});
Turn live_dump(const Target& target, const Words& flags = {});  // With noise, from a cold start.
Turn gcore(const Target& target);
Turn criu_turn(const std::string& criu, const Target& target);

// These read "total".
Turn hash_floor(const Target& target);
Turn copy_floor(const Target& target);

// Makes the directory, and returns the command.
Words criu_dump(const std::string& criu, const Target& target, const std::string& directory);
// Leaves its file, and returns the name.
std::string write_gcore(const Target& target);
double gcore_mib(const Target& target);
// A number from memimg's JSON.
double json_number(const std::string& json, const std::string& key);

}  // namespace memimg::bench
