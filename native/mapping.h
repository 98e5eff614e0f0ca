// Shared mappings as ArrayBuffers. Unmapping detaches the buffer, so no view can outlive it.
#pragma once

#include <napi.h>

#include "word_list.h"

namespace argo {

// Puts one word of a buffer from map() on the list, until it is unmapped. Returns 0 or -errno.
long WatchWord(const Napi::Value& buffer, uint64_t index, WordList* list);

// Truncates a file, once no thread watches a mapping of it: its next look would be a SIGBUS.
long EmptyFile(int fd);

void ExportMapping(Napi::Env env, Napi::Object exports);

}  // namespace argo
