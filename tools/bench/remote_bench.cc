// Pushing, pulling and reading in place.
#include <fmt/core.h>

#include "tools/bench/redis.h"
#include "tools/bench/restorer.h"
#include "tools/bench/servers.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

constexpr int kRemoteAllowanceMib = 96;
constexpr std::chrono::milliseconds kRoundTrip{20};

Words with_key(const Words& arguments) { return arguments + Words{"--identity", "key.txt"}; }

// The time, the peak memory and the traffic of a command that goes through the proxy.
Readings counted(const Server& server, const Words& arguments) {
  const Finished finished = memimg(arguments);
  Readings readings = server.traffic();
  readings["total"] = finished.ms;
  readings["peak"] = finished.peak_mib;
  return readings;
}

void bench_reads_from(Server::Kind kind, const Settings& settings, Report& report) {
  Server server(kind);
  const Words encrypt{"--encrypt-to", make_age_key()};
  Redis redis(settings.mib);
  memimg({"dump", redis.id(), "-D", "ck/0", "--no-sync"});
  const double size = disk_mib("ck/0");
  Readings base = counted(server, Words{"push", "ck/0", server.proxied_url("0")} + encrypt);
  int level = 0;
  const Turn increment = [&] {
    redis.change(0.01);
    const std::string parent = fmt::format("ck/{}", level);
    const std::string name = std::to_string(++level);
    memimg({"dump", redis.id(), "-D", "ck/" + name, "--parent", parent, "--no-sync"});
    Readings readings =
        counted(server, Words{"push", "ck/" + name, server.proxied_url(name)} + encrypt);
    readings["size"] = disk_mib("ck/" + name);
    return readings;
  };
  const Turn reporting = [&] {
    return counted(server, with_key({"report", server.proxied_url("0")}));
  };
  const Turn child = [&] {
    remove_all({"child"});
    return counted(server, with_key({"dump", redis.id(), "-D", "child", "--no-sync", "--parent",
                                     server.proxied_url("0")}));
  };
  const Turn verifying = [&] {
    return counted(server, with_key({"verify", server.proxied_url("0")}));
  };
  Results results = compare(settings.light_rounds(), {{"increment", increment},
                                                      {"`report`", reporting},
                                                      {"`dump --parent`", child},
                                                      {"`verify`", verifying}});

  const std::string of =
      fmt::format("{} Redis, encrypted, in {}", size_name(settings.mib), server.name());
  auto& sent = results["increment"];
  report.add(Question::kRemote, {"Sent for a 1% increment of " + of, "MiB", sent["sent"],
                                 "1.05 x its size + 64 KiB", sent["size"] * 1.05 + 0.0625, 1});
  report.add(Question::kRemote, {"Requests to push a 1% increment of " + of, "requests",
                                 sent["requests"], "its first level", base["requests"]});
  for (const std::string command : {"`report`", "`dump --parent`"}) {
    report.add(Question::kRemote, {fmt::format("Fetched by {} of {}", command, of), "MiB",
                                   results[command]["fetched"], "the checkpoint", size, 0.01});
  }
  report.add(Question::kRemote,
             {"Requests by `report` of " + of, "requests", results["`report`"]["requests"],
              "`dump --parent`", results["`dump --parent`"]["requests"]});
  add_peak_memory(report, "`verify` of " + of, results["`verify`"]["peak"], size,
                  kRemoteAllowanceMib);
  remove_all({"ck", "child", "key.txt"});
}

void bench_deep_in(Server::Kind kind, const Settings& settings, Report& report) {
  Server server(kind);
  memimg({"push", "deep/latest", server.url("deep"), "--encrypt-to", make_age_key()});
  const auto away = [&](std::chrono::milliseconds delay) -> Turn {
    return [&, delay] {
      return counted(server, with_key({"info", server.proxied_url("deep", delay)}));
    };
  };
  Results results =
      compare(settings.light_rounds(), {{"far", away(kRoundTrip)},
                                        {"very far", away(10 * kRoundTrip)},
                                        {"near", timed(memimg_command({"info", "deep/latest"}))}});
  const std::string chain = "`info` on an encrypted chain 100 deep, in " + server.name();
  const std::string of = chain + " 20 ms away";
  report.add(Question::kRemote,
             {of, "ms", results["far"]["total"], "15 round trips", 15.0 * kRoundTrip.count(), 1});
  report.add(Question::kRemote,
             {of, "ms", results["far"]["total"], "its directory", results["near"]["total"]});
  report.add(Question::kRemote, {chain + " 200 ms away", "ms", results["very far"]["total"],
                                 "15 round trips", 150.0 * kRoundTrip.count()});
  add_peak_memory(report, of, results["far"]["peak"], static_cast<double>(settings.mib),
                  kRemoteAllowanceMib);
  remove_all({"key.txt"});
}

}  // namespace

// skopeo moves the very blobs of the plain push, between the registry and a directory.
void bench_remote_copy(const Settings& settings, Report& report) {
  const Server server(Server::Kind::kRegistry);
  const Words encrypt{"--encrypt-to", make_age_key()};
  memimg({"dump", Redis(settings.mib).id(), "-D", "ck"});
  const Words push = memimg_command({"push", "ck", server.url("plain")});
  const Words push_encrypted = memimg_command(Words{"push", "ck", server.url("secret")} + encrypt);
  const Words skopeo{"skopeo", "--insecure-policy",      "copy",
                     "-q",     "--src-tls-verify=false", "--dest-tls-verify=false"};
  run(push);
  run(push_encrypted);
  const auto pull = [&](const std::string& name) {
    return timed(memimg_command(with_key({"pull", server.url(name), "-D", "out"})), {"out"});
  };
  // It syncs each blob, as `pull` does.
  const Turn skopeo_pull = timed(skopeo + Words{server.url("plain"), "dir:out"}, {"out"});
  Results pulls =
      compare(settings.rounds(),
              {{"plain", pull("plain")}, {"secret", pull("secret")}, {"skopeo", skopeo_pull}});

  run(skopeo + Words{server.url("plain"), "dir:blobs"});
  const auto into_empty = [&](const std::string& name, const Words& command) {
    return Contender{name, timed(command), Start::kWarm, [&] { server.clear(); }};
  };
  Results pushes = compare(
      settings.rounds(), {into_empty("plain", push), into_empty("secret", push_encrypted),
                          into_empty("skopeo", skopeo + Words{"dir:blobs", server.url("plain")})});

  const auto add = [&](const std::string& command, Results& results) {
    const std::string of = fmt::format("`{}` of {} Redis", command, size_name(settings.mib));
    report.add(Question::kRemote, {of, "ms", results["plain"]["total"], "`skopeo copy`",
                                   results["skopeo"]["total"], 1});
    report.add(Question::kRemote, {of + ", encrypted", "ms", results["secret"]["total"],
                                   "`skopeo copy`", results["skopeo"]["total"], 1.2});
    add_peak_memory(report, of + ", encrypted", results["secret"]["peak"],
                    static_cast<double>(settings.mib), kRemoteAllowanceMib);
  };
  add("push", pushes);
  add("pull", pulls);
}

void bench_remote_reads(const Settings& settings, Report& report) {
  for (const Server::Kind kind : {Server::Kind::kRegistry, Server::Kind::kBucket})
    bench_reads_from(kind, settings, report);
}

void bench_remote_deep(const Settings& settings, Report& report) {
  Synthetic target({settings.mib});
  record_chain(target, 0.01, 100);
  for (const Server::Kind kind : {Server::Kind::kRegistry, Server::Kind::kBucket})
    bench_deep_in(kind, settings, report);
}

// The working set is what Redis used for its first answer, or for 10,000 random keys.
void bench_remote_restore(const Settings& settings, Report& report) {
  prepare_for_criu(settings);
  Server server(Server::Kind::kRegistry);
  const Redis redis(settings.mib);
  Restorer restorer(redis, settings.criu);
  run(restorer.our_dump("ck"));
  memimg({"push", "ck", server.url("1"), "--encrypt-to", make_age_key()});
  const auto answer = [&](Clock::time_point start) {
    redis.get(1, [] { return true; });
    const double first = milliseconds_since(start);
    return Readings{{"first", first},
                    {"peak", restorer.await_every_page()},
                    {"total", milliseconds_since(start)}};
  };
  std::vector<Contender> contenders;
  const std::map<std::string, int> keys_by_set{{"one key", 1}, {"10,000 scattered keys", 10'000}};
  for (const auto& [set, keys] : keys_by_set) {
    restorer.end();
    restorer.restore_with_memimg({"ck", "--working-set", set, "--record", "3s"});
    redis.get(1, [left = std::make_shared<int>(keys)] { return --*left == 0; });
    contenders.push_back(
        {set, [&, &set = set] {
           return answer(restorer.restore_with_memimg(
               with_key({server.proxied_url("1", kRoundTrip), "--lazy", "--working-set", set})));
         }});
  }
  contenders.push_back(
      {"pull", [&] {
         const auto start = Clock::now();
         memimg(with_key({"pull", server.proxied_url("1", kRoundTrip), "-D", "out", "--no-sync"}));
         restorer.restore_with_memimg({"out"});
         Readings readings = answer(start);
         remove_all({"out"});
         return readings;
       }});
  for (Contender& contender : contenders) contender.prepare = [&] { restorer.end(); };
  Results results = compare(settings.rounds(), contenders);

  const std::string of =
      fmt::format("a lazy restore of {} Redis, encrypted, 20 ms away", size_name(settings.mib));
  for (const auto& [set, keys] : keys_by_set) {
    report.add(Question::kRemote,
               {fmt::format("First `GET` after {}, with a working set of {}", of, set), "ms",
                results[set]["first"], "`pull`, then `restore`", results["pull"]["first"], 0.25});
  }
  report.add(Question::kRemote, {"Every page of " + of, "ms", results["one key"]["total"],
                                 "`pull`, then `restore`", results["pull"]["first"]});
  add_peak_memory(report, of, results["one key"]["peak"], static_cast<double>(settings.mib),
                  kRemoteAllowanceMib);
}

}  // namespace memimg::bench
