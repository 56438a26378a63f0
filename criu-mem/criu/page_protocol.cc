#include "criu-mem/criu/page_protocol.h"

#include <optional>
#include <set>

#include "criu-mem/criu/code_patch.h"
#include "images/runs/backings.h"
#include "images/runs/page_set_name.h"

namespace memimg {
namespace {

enum Command : uint16_t {
  kAddStored = 1,  // The first three are those of old releases.
  kAddUnchanged = 2,
  kOpenSilently = 3,
  kOpen = 4,
  kAskForParent = 5,
  kAdd = 6,
  kEnd = 0x1023,
  kEndOnSharedSocket = 0x1024,
};

enum EntryFlag : uint16_t { kUnchanged = 1, kMayBeLazy = 2, kHasBytes = 4 };

struct Request {
  uint16_t command;
  uint16_t flags;
  uint64_t pages;
  Address address;
  uint64_t set_id;
};

class PageSession {
 public:
  PageSession(Connection& connection, PageReceiver& receiver, uint64_t page_size,
              uint64_t batch_bytes)
      : connection_(connection),
        receiver_(receiver),
        page_size_(page_size),
        buffer_(batch_bytes),
        backing_(buffer_.bytes()) {}

  bool run() {
    while (const std::optional<Request> request = read_request()) {
      if (request->command == kEnd || request->command == kEndOnSharedSocket) return end();
      if (!obey(*request)) break;
    }
    return false;
  }

 private:
  template <typename... Args>
  [[noreturn]] static void refuse(fmt::format_string<Args...> why, Args&&... args) {
    fail(ErrorCode::kCorrupt, "the peer does not speak as CRIU does: {}",
         fmt::format(why, std::forward<Args>(args)...));
  }

  // CRIU 4.2 widened the count, and with it the header. A first request names a set and no address,
  // so its third word tells which this is.
  std::optional<Request> read_request() {
    constexpr size_t kShort = 24;
    constexpr size_t kLong = 32;
    std::string header(header_size_ == 0 ? kShort : header_size_, '\0');
    if (!connection_.read(writable_bytes_of(header))) return std::nullopt;
    const auto command = load<uint16_t>(header, 0);
    if (header_size_ == 0) {
      if (command == kEnd || command == kEndOnSharedSocket) return Request{command, 0, 0, {}, 0};
      if (command == 0x0316) refuse("it began with TLS, which this server was not told to use");
      header.resize(header_size_ = load<uint64_t>(header, 16) == 0 ? kLong : kShort);
      if (!connection_.read(writable_bytes_of(header).subspan(kShort))) return std::nullopt;
    }
    return Request{command, load<uint16_t>(header, 2),
                   header_size_ == kLong ? load<uint64_t>(header, 8) : load<uint32_t>(header, 4),
                   Address(load<uint64_t>(header, header_size_ - 16)),
                   load<uint64_t>(header, header_size_ - 8)};
  }

  // The low byte is the kind, which CRIU up to 3.2 numbered in other ways.
  static std::string page_set_of(uint64_t set_id) {
    const auto is_one_of = [&](std::initializer_list<uint64_t> kinds) {
      return std::ranges::count(kinds, set_id & 0xff) > 0;
    };
    if (is_one_of({1, 10, 11})) return std::to_string(set_id >> 8);
    if (is_one_of({2, 33, 34})) return shared_page_set(set_id >> 8);
    refuse("{:#x} names no process or object", set_id);
  }

  template <typename T>
  bool reply(T value) {
    return connection_.write(object_bytes(value));
  }

  // False if CRIU has gone.
  bool obey(const Request& request) {
    switch (request.command) {
      case kAskForParent:
        kind_ = DumpKind::kPreDump;
        promised_.insert(request.set_id);
        return reply<int32_t>(receiver_.takes_unchanged(page_set_of(request.set_id)));
      case kOpen:
      case kOpenSilently:
        open(request.set_id);
        return request.command == kOpenSilently ||
               reply<uint8_t>(receiver_.takes_unchanged(page_set_of(request.set_id)));
      case kAdd:
        return add(request, request.flags);
      case kAddStored:
        return add(request, kHasBytes);
      case kAddUnchanged:
        return add(request, kUnchanged);
      default:
        fail(ErrorCode::kUnsupported,
             "the peer sent command {}; this server only takes the plain pages of a dump",
             request.command);
    }
  }

  void open(uint64_t set_id) {
    flush();
    const std::string page_set = page_set_of(set_id);
    if (!opened_.insert(page_set).second) refuse("it sent the set {} twice", page_set);
    promised_.erase(set_id);
    receiver_.begin_set(page_set, kind_);
    set_id_ = set_id;
    is_process_ = !shared_object_id(page_set);
    end_ = Address(0);
  }

  bool add(const Request& request, uint16_t flags) {
    if (request.set_id != set_id_) refuse("it sent pages of a set that is not open");
    if (request.address < end_ || request.address.value() % page_size_ != 0 ||
        request.pages > (Range::everything().end - request.address) / page_size_)
      refuse("its pages at {} are out of order or out of bounds", request.address);
    Range rest = Range::of(request.address, request.pages * page_size_);
    end_ = rest.end;
    if (!(flags & kHasBytes)) {
      flags& kUnchanged ? batch_.unchanged.add(rest)
                        : batch_.runs.add(Run::missing(rest, MissingReason::kLazy));
      return true;
    }
    while (!rest.empty()) {
      const Range part =
          Range::of(rest.start, std::min(rest.size(), buffer_.bytes().size() - used_));
      const MutableBytes bytes = buffer_.bytes().subspan(used_, part.size());
      if (!read_pages(part.start, bytes)) return false;
      if (flags & kMayBeLazy) batch_.anonymous.add(part);
      batch_.runs.add(Run::stored(part, backing_, std::exchange(used_, used_ + part.size())));
      if (used_ == buffer_.bytes().size()) flush();
      rest.start = part.end;
    }
    return true;
  }

  bool read_pages(Address address, MutableBytes out) {
    return is_process_ ? connection_.read_settled(out, PatchJudge(address, page_size_))
                       : connection_.read(out);
  }

  void flush() {
    if (set_id_) receiver_.add(std::exchange(batch_, {}));
    used_ = 0;
  }

  bool end() {
    // A pre-dump asks about each process first, and so shows when it has left one out.
    const bool is_whole = set_id_ && promised_.empty();
    try {
      flush();
      if (is_whole) receiver_.end(kind_);
    } catch (...) {
      reply<int32_t>(-1);
      throw;
    }
    reply<int32_t>(is_whole ? 0 : -1);
    return is_whole;
  }

  Connection& connection_;
  PageReceiver& receiver_;
  const uint64_t page_size_;
  size_t header_size_ = 0;  // Until the first request.
  DumpKind kind_ = DumpKind::kDump;
  std::set<uint64_t> promised_;
  std::set<std::string> opened_;

  std::optional<uint64_t> set_id_;  // Of the open set.
  bool is_process_ = false;
  Address end_;  // Of its last entry.

  const Buffer buffer_;
  const BytesBacking backing_;
  uint64_t used_ = 0;
  ArrivedPages batch_;
};

}  // namespace

bool receive_pages(Connection& connection, PageReceiver& receiver, uint64_t page_size,
                   uint64_t batch_bytes) {
  return PageSession(connection, receiver, page_size, batch_bytes).run();
}

}  // namespace memimg
