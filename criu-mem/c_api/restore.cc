// Checkpoints that CRIU takes and restores.
#include <memimg/restore.h>

#include "criu-mem/c_api/checkpoint.h"
#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

// Returns whether it was given.
bool set_if_given(std::string& out, const char* given) {
  if (given != nullptr) out = given;
  return given != nullptr;
}

CriuCommand criu_command_of(const memimg_criu_options* options) {
  const memimg_criu_options given = read_options(options);
  CriuCommand command;
  set_if_given(command.program, given.program);
  for (size_t i = 0; i < given.argument_count; ++i)
    command.arguments.emplace_back(required(required(given.arguments)[i]));
  return command;
}

PageServerOptions server_options_of(const memimg_server_options* options) {
  const memimg_server_options given = read_options(
      options, MEMIMG_SERVER_TLS | MEMIMG_SERVER_INSECURE | MEMIMG_SERVER_TRUST_TRACKING);
  PageServerOptions how;
  how.insecure = (given.flags & MEMIMG_SERVER_INSECURE) != 0;
  how.trusts_tracking = (given.flags & MEMIMG_SERVER_TRUST_TRACKING) != 0;
  how.port = given.port;
  set_if_given(how.address, given.address);
  TlsOptions tls;
  bool uses_tls = (given.flags & MEMIMG_SERVER_TLS) != 0;
  uses_tls |= set_if_given(tls.authority, given.tls_authority);
  uses_tls |= set_if_given(tls.revoked, given.tls_revoked);
  uses_tls |= set_if_given(tls.certificate, given.tls_certificate);
  uses_tls |= set_if_given(tls.key, given.tls_key);
  if (uses_tls) how.tls = tls;
  if (given.on_listening != nullptr)
    how.on_listening = [given](uint16_t port) { given.on_listening(given.context, port); };
  if (given.on_refused != nullptr)
    how.on_refused = [given](const Error& why) { given.on_refused(given.context, why.what()); };
  return how;
}

LazyOptions lazy_options_of(const memimg_restore_options& given) {
  LazyOptions how;
  set_if_given(how.working_set, given.working_set);
  if (given.record_ms != 0) how.record = std::chrono::milliseconds(given.record_ms);
  if (given.report_descriptor != 0) how.report_descriptor = given.report_descriptor;
  return how;
}

memimg_restore_result c_restore_result(Arena& arena, const RestoreResult& restored) {
  return {.pid = restored.pid,
          .until_running_ns = static_cast<uint64_t>(restored.until_running.count()),
          .total_ns = static_cast<uint64_t>(restored.total.count()),
          .pages_before = restored.pages_before,
          .pages_lazy = restored.pages_lazy,
          .pages_asked_for = restored.pages_asked_for,
          .warnings = arena.texts(restored.warnings),
          .warning_count = restored.warnings.size()};
}

// `destination` is a path or a descriptor.
template <typename Destination>
memimg_export_result export_to(Arena& arena, const memimg_snapshot* snapshot,
                               Destination destination, const memimg_export_options* options) {
  const memimg_export_options given = read_options(options);
  const ExportResult exported = export_archive(
      snapshot_of(snapshot), destination,
      {compression_of(given.compression), progress_of(given), remote_of(given.remote)});
  return {exported.size, arena.texts(exported.warnings), exported.warnings.size()};
}

}  // namespace

memimg_status memimg_dump_restorable(int32_t pid, const char* directory,
                                     const memimg_dump_options* options,
                                     const memimg_criu_options* criu,
                                     const memimg_dump_result** result) {
  return with_result(result, [&](Arena& arena) {
    return c_dump_result(arena, dump_restorable(pid, required(directory), dump_options_of(options),
                                                criu_command_of(criu)));
  });
}

memimg_status memimg_serve_pages(const char* directory, const memimg_dump_options* dump_options,
                                 const memimg_server_options* options,
                                 const memimg_dump_result** result) {
  return with_result(result, [&](Arena& arena) {
    PageServerOptions how = server_options_of(options);
    how.store = dump_options_of(dump_options, kStoreFlags).store;
    return c_dump_result(arena, serve_pages(required(directory), how));
  });
}

memimg_status memimg_restore(const char* source, const memimg_restore_options* options,
                             const memimg_criu_options* criu,
                             const memimg_restore_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_restore_options given = read_options(options, MEMIMG_RESTORE_LAZY);
    RestoreOptions how;
    how.criu = criu_command_of(criu);
    if ((given.flags & MEMIMG_RESTORE_LAZY) || given.working_set != nullptr || given.record_ms != 0)
      how.lazy = lazy_options_of(given);
    set_if_given(how.scratch_directory, given.scratch_directory);
    how.progress = progress_of(given);
    how.remote = remote_of(given.remote);
    if (given.on_running != nullptr) {
      how.on_running = [&](const RestoreResult& so_far) {
        given.on_running(given.context, arena.copy(c_restore_result(arena, so_far)));
      };
    }
    return c_restore_result(arena, restore(required(source), how));
  });
}

memimg_status memimg_serve_lazy_pages(const char* source, const char* directory,
                                      const memimg_restore_options* options,
                                      const memimg_restore_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_restore_options given = read_options(options, MEMIMG_RESTORE_LAZY);
    LazyPagesOptions how;
    how.lazy = lazy_options_of(given);
    set_if_given(how.work_directory, given.work_directory);
    set_if_given(how.scratch_directory, given.scratch_directory);
    how.progress = progress_of(given);
    how.remote = remote_of(given.remote);
    if (given.on_ready != nullptr) how.on_ready = [&] { given.on_ready(given.context); };
    return c_restore_result(arena, serve_lazy_pages(required(source), required(directory), how));
  });
}

memimg_status memimg_export_archive(const memimg_snapshot* snapshot, const char* path,
                                    const memimg_export_options* options,
                                    const memimg_export_result** result) {
  return with_result(
      result, [&](Arena& arena) { return export_to(arena, snapshot, required(path), options); });
}

memimg_status memimg_stream_archive(const memimg_snapshot* snapshot, int descriptor,
                                    const memimg_export_options* options,
                                    const memimg_export_result** result) {
  return with_result(result,
                     [&](Arena& arena) { return export_to(arena, snapshot, descriptor, options); });
}
