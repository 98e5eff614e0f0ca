// Words of mapped memory that a thread compares, while another thread adds and removes them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <mutex>
#include <vector>

namespace argo {

class WordList {
 public:
  ~WordList() {
    for (const Word& word : words_) *word.holder = nullptr;
  }

  // *holder points to this list for as long as the word is on it.
  void Add(const uint32_t* at, WordList** holder) {
    const std::lock_guard lock(mutex_);
    words_.push_back({at, 0, holder});
    *holder = this;
  }

  // When this returns, no thread reads that word any more.
  void Remove(WordList** holder) {
    const std::lock_guard lock(mutex_);
    const auto is_its = [holder](const Word& word) { return word.holder == holder; };
    words_.erase(std::remove_if(words_.begin(), words_.end(), is_its), words_.end());
    *holder = nullptr;
  }

  // Whether any word differs from what the last call saw.
  bool TakeChange() {
    const std::lock_guard lock(mutex_);
    bool has_changed = false;
    for (Word& word : words_) {
      // Orders this load before the caller's own look at the ring.
      const uint32_t value = __atomic_load_n(word.at, __ATOMIC_ACQUIRE);
      has_changed |= value != word.seen;
      word.seen = value;
    }
    return has_changed;
  }

 private:
  struct Word {
    const uint32_t* at;
    uint32_t seen;
    WordList** holder;
  };

  std::mutex mutex_;
  std::vector<Word> words_;
};

}  // namespace argo
