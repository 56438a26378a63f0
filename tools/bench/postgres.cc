#include "tools/bench/postgres.h"

#include <fmt/core.h>
#include <sys/wait.h>

#include <climits>
#include <csignal>

namespace memimg::bench {
namespace {

// It quits if we are killed, and pgbench with it.
Words as_owner(const Words& command) {
  return Words{"setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups",
               "--pdeathsig=QUIT"} +
         command;
}

}  // namespace

std::string Postgres::program(const std::string& name) {
  const std::string newest =
      first_line({"sh", "-c", R"(ls -rv /usr/lib/postgresql/*/bin/"$0" 2>/dev/null || :)", name});
  return newest.empty() ? name : newest;
}

Postgres::Postgres(uint64_t buffers_mib) {
  const std::string& home = probe_.directory();
  run({"chown", "-R", "postgres", home});
  run(as_owner({program("initdb"), "--no-sync", "--auth=trust", "-D", home + "/data"}));
  probe_.start_after_forks(INT_MAX);
  start(as_owner(probe_.preload() + Words{program("postgres"), "-D", home + "/data", "-k", home,
                                          "-p", "5432", "-c", "listen_addresses=", "-c",
                                          fmt::format("shared_buffers={}MB", buffers_mib)}));
  try {
    await("PostgreSQL", [&] {
      return run(client("pg_isready"), 2).output.find("accepting") != std::string::npos;
    });
    fill_buffers(buffers_mib);
    start_load();
  } catch (...) {
    stop();
    throw;
  }
}

void Postgres::fill_buffers(uint64_t mib) const {
  // Each step of scale is 15 MiB of accounts and their index.
  run(client("pgbench") +
      Words{"--initialize", "--quiet", fmt::format("--scale={}", mib / 15 + 1)});
  query("create extension pg_prewarm; create extension pg_buffercache");
  query("select pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')");
  query("checkpoint");
  if (query("select count(relfilenode) >= 0.99 * count(*) from pg_buffercache") != "t")
    throw std::runtime_error("PostgreSQL's buffers are not full");
}

void Postgres::start_load() {
  // pgbench's first connection only looks at the tables. A worker of the server's own may be forked
  // in between, and then the probe is in the wrong process.
  for (int tries = 0; tries < 3; ++tries) {
    load_.reset();
    probe_.start_after_forks(2);
    load_.emplace(client("pgbench") + Words{"--no-vacuum", "--client=2", "--time=3600"});
    await("pgbench", [&] { return probe_.pid() != 0; });
    await_commit();
    if (query(fmt::format("select application_name from pg_stat_activity where pid = {}",
                          probe_.pid())) == "pgbench")
      return;
  }
  throw std::runtime_error("the probe is in none of pgbench's backends");
}

void Postgres::await_commit() const {
  const auto commits = [&] { return query("select count(*) from pgbench_history"); };
  const std::string before = commits();
  await("pgbench", [&] { return commits() != before; });
}

// SIGKILL would leave its System V segment behind.
void Postgres::stop() noexcept {
  load_.reset();
  kill(pid_, SIGQUIT);
  siginfo_t ended;
  waitid(P_PID, pid_, &ended, WEXITED | WNOWAIT);
}

Words Postgres::client(const std::string& name) const {
  return {"env",         "LC_ALL=C",        "PGHOST=" + probe_.directory(),
          "PGPORT=5432", "PGUSER=postgres", "PGDATABASE=postgres",
          program(name)};
}

std::string Postgres::query(const std::string& sql) const {
  return first_line(client("psql") + Words{"-XAtc", sql});
}

}  // namespace memimg::bench
