#pragma once

#include <queue>

#include "images/util/buffer.h"
#include "images/util/range_set.h"

namespace memimg {

// Layers of items, of which the topmost shows at each address. An item has a `range` that is not
// empty, and `clipped(range)`. Those of one layer are sorted and disjoint.
//
// Flattening costs the items times the logarithm of the layers. Hidden items are dropped from time
// to time, so memory follows what shows, not the depth.
template <typename Item>
class Overlay {
 public:
  using Layer = std::vector<Item>;

  void put_below(Layer layer) {
    constexpr size_t kFewItems = 1 << 18;
    items_ += layer.size();
    layers_.push_back(std::move(layer));
    if (items_ < kFewItems + 2 * layers_.front().size()) return;
    Layer flat = std::move(*this).flatten();
    items_ = flat.size();
    layers_.push_back(std::move(flat));
  }

  Layer flatten() && {
    std::vector<Layer> layers = std::exchange(layers_, {});
    if (layers.size() == 1) return std::move(layers.front());
    Queue<Address> waiting;  // The next item of each layer, by its start.
    for (size_t depth = 0; depth < layers.size(); ++depth) {
      if (!layers[depth].empty()) waiting.push({layers[depth][0].range.start, depth, 0});
    }
    Queue<size_t> begun;  // By depth. Those that have ended are dropped as they surface.
    const auto item_of = [&](const auto& place) -> const Item& {
      return layers[place.depth][place.index];
    };

    Layer flat;
    reserve_to_fill(flat, 2 * items_);
    const Item* last = nullptr;
    for (Address at; !waiting.empty() || !begun.empty();) {
      if (begun.empty()) at = waiting.top().key;
      while (!waiting.empty() && waiting.top().key <= at) {
        const auto [start, depth, index] = waiting.top();
        waiting.pop();
        begun.push({depth, depth, index});
        if (index + 1 < layers[depth].size())
          waiting.push({layers[depth][index + 1].range.start, depth, index + 1});
      }
      const Item& top = item_of(begun.top());
      const Address end =
          waiting.empty() ? top.range.end : std::min(top.range.end, waiting.top().key);
      if (at < end && std::exchange(last, &top) == &top) {
        flat.back().range.end = end;
      } else if (at < end) {
        flat.push_back(top.clipped({at, end}));
      }
      at = std::max(at, end);
      if (top.range.end <= at) begun.pop();
    }
    return flat;
  }

 private:
  template <typename Key>
  struct Place {
    Key key;
    size_t depth;
    size_t index;

    bool operator<(const Place& other) const { return other.key < key; }
  };
  // The least key first.
  template <typename Key>
  using Queue = std::priority_queue<Place<Key>>;

  std::vector<Layer> layers_;
  size_t items_ = 0;
};

}  // namespace memimg
