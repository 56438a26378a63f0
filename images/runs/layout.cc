#include "images/runs/layout.h"

#include "images/runs/backings.h"
#include "images/runs/codec.h"
#include "images/util/buffer.h"

namespace memimg {

FileLayout FileLayout::of(std::string bytes) {
  const Range all = Range::of(Address(0), bytes.size());
  const auto backing = std::make_shared<StringBacking>(std::move(bytes));
  return {RunMap(Run::stored(all, *backing, 0)), backing};
}

FileLayout FileLayout::of(const std::shared_ptr<const Blob>& blob) {
  return {RunMap(Run::stored(Range::of(Address(0), blob->size()), *blob, 0)), blob};
}

void write_sparse(const FileLayout& layout, const File& out, const Progress& progress) {
  const RangeSet data = layout.runs.ranges() - layout.runs.ranges(ExtentKind::kZero);
  Meter meter(progress, data.bytes());
  out.truncate(layout.size());
  const auto write_batch = [&](const Batch& batch) {
    layout.runs.read(batch);
    batch.for_each_range(
        [&](Range range, Bytes bytes) { out.write_sparsely_at(range.start.value(), bytes); });
    meter.add(batch.buffer.size());
  };
  // A batch costs a read from each level that it touches, so a deep chain is better taken in large
  // ones.
  const bool scattered = layout.runs.size() > data.bytes() / (32 * kKiB);
  for_each_batch(data, write_batch, scattered ? 4 * kBatchBytes : kBatchBytes);
}

void write_stream(const FileLayout& layout, const File& out, Compression compression,
                  const Progress& progress) {
  const bool plain = compression == Compression::kNone;
  // Each batch is a frame of its own, so that all cores can compress.
  const uint64_t batch_bytes = plain ? kBatchBytes : kMiB;
  const std::string zero_frame =
      plain ? "" : compress_frame(compression, bytes_of(std::string(batch_bytes, '\0')));
  Meter meter(progress, layout.size());
  // In slices, because a list of the batches of a sparse terabyte would be large.
  constexpr uint64_t kSliceBytes = 16 * kGiB;
  for (uint64_t start = 0; start < layout.size(); start += kSliceBytes) {
    Turnstile in_order;
    const auto write_batch = [&](const Batch& batch) {
      Turnstile::Ticket ticket(in_order, batch.index);
      const auto runs = layout.runs.in(batch.ranges[0]);
      std::string frame;
      if (!plain && batch.buffer.size() == batch_bytes && runs.size() == 1 &&
          runs[0].kind == ExtentKind::kZero) {
        frame = zero_frame;
      } else {
        layout.runs.read(batch);
        if (!plain) frame = compress_frame(compression, batch.buffer);
      }
      ticket.pass([&] { out.write(plain ? Bytes(batch.buffer) : bytes_of(frame)); });
      meter.add(batch.buffer.size());
    };
    for_each_batch(
        RangeSet(Range::of(Address(start), std::min(kSliceBytes, layout.size() - start))),
        write_batch, batch_bytes);
  }
}

bool have_same_bytes(const FileLayout& first, const FileLayout& second) {
  if (first.size() != second.size()) return false;
  std::atomic<bool> same = true;
  for_each_batch(first.runs.ranges(), [&](const Batch& batch) {
    if (!same) return;
    const BorrowedBuffer other(batch.buffer.size());
    first.runs.read(batch);
    second.runs.read({batch.index, batch.ranges, other.bytes()});
    if (text_of(batch.buffer) != text_of(other.bytes())) same = false;
  });
  return same;
}

Hash checksum(const FileLayout& layout, WritableBlob* copy) {
  Checksummer sum;
  const BorrowedBuffer buffer(kBatchBytes);
  for (uint64_t offset = 0; offset < layout.size(); offset += kBatchBytes) {
    const MutableBytes piece = buffer.bytes().first(std::min(kBatchBytes, layout.size() - offset));
    layout.runs.read(Address(offset), piece);
    sum.add(piece);
    if (copy != nullptr) copy->write(offset, piece);
  }
  return sum.result();
}

}  // namespace memimg
