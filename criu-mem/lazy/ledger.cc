#include "criu-mem/lazy/ledger.h"

#include <utility>

namespace memimg {
namespace {

using Event = Ledger::Event;

// Events as they are applied. The pages of each move are a layer over those that were there. An
// event is about the oldest layer that has its addresses, and never about a move that had yet to
// return to its caller, who alone could know where the pages were.
class Replay {
 public:
  Replay(RangeSet& mapped, OwedPages& owed, std::vector<Event> events)
      : mapped_(mapped), owed_(owed), events_(std::move(events)) {}

  void run() {
    for (size_t now = 0; now < events_.size(); ++now) {
      if (events_[now].kind == Event::Kind::kMove) move(now);
      if (events_[now].kind == Event::Kind::kUnmap) take(events_[now].range, began_at(now));
      if (events_[now].kind == Event::Kind::kDiscard) discard(events_[now].range, now);
    }
    for (const Layer& layer : layers_) {
      for (const Range& range : layer.mapped) owed_.take(range);
      for (const OwedPages::Piece& piece : layer.owed.find(Range::everything())) owed_.put(piece);
      mapped_ = mapped_ | layer.mapped;
    }
  }

 private:
  struct Layer {
    size_t first_event;
    size_t last_event;
    RangeSet mapped;
    OwedPages owed = {};
  };

  bool is_unmapping(size_t index, Address start) const {
    return events_[index].kind == Event::Kind::kUnmap && events_[index].range.start == start;
  }

  // A move ends with the unmapping of its source, unless that stays mapped. If it shrinks, the rest
  // of the source is unmapped before that, and older kernels count that rest as moved.
  size_t find_last_event(size_t move) {
    Range& from = events_[move].range;
    for (size_t last = move + 1; last < events_.size(); ++last) {
      if (!is_unmapping(last, from.start)) continue;
      const Range rest{events_[last].range.end, from.end};
      bool fits = rest.start == rest.end;
      for (size_t i = move + 1; i < last && !fits; ++i)
        fits = is_unmapping(i, rest.start) && events_[i].range == rest;
      if (!fits) continue;
      from = std::exchange(events_[last].range, {});
      return last;
    }
    return move;
  }

  void move(size_t now) {
    const size_t last = find_last_event(now);
    const auto [kind, from, to] = events_[now];
    Layer layer{now, last, RangeSet(Range::of(to, from.size()))};
    for (const OwedPages::Piece& piece : take(from, now)) {
      layer.owed.put(
          {Range::of(to + (piece.range.start - from.start), piece.range.size()), piece.origin});
    }
    std::erase_if(layers_,
                  [&](const Layer& old) { return old.mapped.empty() && old.last_event < now; });
    layers_.push_back(std::move(layer));
  }

  // An unmapping that is part of a move happened when that did.
  size_t began_at(size_t now) const {
    for (const Layer& layer : layers_) {
      if (now < layer.last_event && is_unmapping(now, events_[layer.first_event].range.end))
        return layer.first_event;
    }
    return now;
  }

  std::vector<OwedPages::Piece> take(Range range, size_t began_at) {
    std::vector<OwedPages::Piece> taken;
    RangeSet rest(range);
    const auto take_from = [&](RangeSet& mapped, OwedPages& owed) {
      const RangeSet here = mapped.within(range) & rest;
      if (here.empty()) return;
      for (const Range& part : here) std::ranges::move(owed.take(part), std::back_inserter(taken));
      mapped = mapped - here;
      rest = rest - here;
    };
    take_from(mapped_, owed_);
    for (Layer& layer : layers_) {
      if (layer.last_event < began_at) take_from(layer.mapped, layer.owed);
    }
    return taken;
  }

  // This event comes before its change, so it is about the newest layer.
  void discard(Range range, size_t now) {
    RangeSet rest(range);
    for (auto layer = layers_.rbegin(); layer != layers_.rend(); ++layer) {
      if (layer->last_event >= now) continue;
      for (const Range& part : rest) layer->owed.take(part);
      rest = rest - layer->mapped.within(range);
    }
    for (const Range& part : rest) owed_.take(part);
  }

  RangeSet& mapped_;
  OwedPages& owed_;
  std::vector<Event> events_;
  std::vector<Layer> layers_;  // Oldest first.
};

}  // namespace

OwedPages::Piece OwedPages::Piece::clipped(Range to) const {
  const Range part = range.intersect(to);
  return {part, origin + (part.start - range.start)};
}

std::vector<OwedPages::Piece> OwedPages::find(Range range, uint64_t most_bytes) const {
  std::vector<Piece> found;
  for (auto at = by_end_.upper_bound(range.start); at != by_end_.end() && most_bytes > 0; ++at) {
    Piece piece = at->second.clipped(range);
    if (piece.range.empty()) break;
    piece.range = Range::of(piece.range.start, std::min(piece.range.size(), most_bytes));
    most_bytes -= piece.range.size();
    found.push_back(piece);
  }
  return found;
}

std::vector<OwedPages::Piece> OwedPages::take(Range range) {
  std::vector<Piece> taken = find(range);
  for (const Piece& part : taken) {
    const Piece whole = by_end_.extract(by_end_.upper_bound(part.range.start)).mapped();
    for (const Range rest :
         {Range{whole.range.start, part.range.start}, Range{part.range.end, whole.range.end}}) {
      if (!rest.empty()) by_end_[rest.end] = whole.clipped(rest);
    }
  }
  return taken;
}

void OwedPages::put(const Piece& piece) {
  take(piece.range);
  if (!piece.range.empty()) by_end_[piece.range.end] = piece;
}

Ledger::Ledger(RangeSet mapped, const RangeSet& owed) : mapped_(std::move(mapped)) {
  for (const Range& range : owed) owed_.put({range, range.start});
}

void Ledger::add(const Event& event) {
  kept_.push_back(event);
  if (kept_.front().kind != Event::Kind::kMove) settle();
}

Ledger Ledger::fork() const {
  Ledger child = *this;
  child.settle();
  return child;
}

void Ledger::settle() { Replay(mapped_, owed_, std::exchange(kept_, {})).run(); }

}  // namespace memimg
