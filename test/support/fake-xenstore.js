// Stands in for /dev/xen/xenbus and the xenstore behind it.
const [DIRECTORY, READ, WATCH, UNWATCH, EVENT, ERROR, INTRODUCED] = [1, 2, 4, 5, 15, 16, 17];
const [GET_PERMS, DIRECTORY_PART] = [3, 22];
const EAGAIN = 11;

function message(type, id, text) {
  const payload = Buffer.from(text);
  return Buffer.concat([Buffer.from(Uint32Array.of(type, id, 0, payload.length).buffer), payload]);
}

class FakeXenstore {
  /** By id: `{ name, started, introduced, vm, uniqueId }`, and `permissions` by node. */
  domains = new Map([[0, { name: 'Domain-0' }]]);
  connections = new Set();
  /** The error that every request gets. */
  refusal;
  /** The bytes that every request gets. */
  rubbish;
  /** The most bytes that one read gives. */
  chunk = Infinity;
  requests = 0;
  generation = 1;

  open = () => {
    const store = this;
    let held = Buffer.alloc(0);
    let onReadable, payload;
    const announce = () => {
      if (held.length > 0 && store.connections.has(file)) onReadable(0);
      if (held.length > 0 && store.connections.has(file)) setImmediate(announce);
    };
    const file = {
      watches: new Set(),
      push(bytes) {
        if (held.length === 0) setImmediate(announce);
        held = Buffer.concat([held, bytes]);
      },
      // As in Linux, the payload is taken later, from a buffer that the next write replaces.
      write(bytes) {
        store.requests++;
        const [type, id] = [bytes.readUInt32LE(0), bytes.readUInt32LE(4)];
        payload = String(bytes.subarray(16));
        queueMicrotask(() => {
          const answer = store.answer(file, type, ...payload.split('\0'));
          const tooBig = answer?.length > 4096 ? 'E2BIG' : undefined;
          const error = store.refusal ?? (answer === undefined ? 'ENOENT' : tooBig);
          file.push(
            store.rubbish ?? message(error ? ERROR : type, id, error ? `${error}\0` : answer),
          );
        });
        return bytes.length;
      },
      read(into) {
        const count = held.copy(into, 0, 0, Math.min(store.chunk, held.length));
        held = held.subarray(count);
        return count || -EAGAIN;
      },
      watch: (callback) => ((onReadable = callback), 0),
      close: () => store.connections.delete(file),
    };
    this.connections.add(file);
    return file;
  };

  fire(path) {
    for (const file of this.connections) {
      if (file.watches.has(path)) file.push(message(EVENT, 0, `${path}\0xen-argo\0`));
    }
  }

  answer(file, type, path, offset) {
    const [, id, node] = /(\d+)\/?([\w-]*)$/.exec(path) ?? [];
    const domain = this.domains.get(Number(id));
    const children = () => [...this.domains.keys(), 'backend', ''].join('\0');
    if (type === DIRECTORY) return children();
    if (type === DIRECTORY_PART) {
      const rest = `${children().slice(offset)}\0`;
      return `${this.generation}\0${rest.slice(0, rest.lastIndexOf('\0', 4000) + 1)}`;
    }
    if (type === INTRODUCED) return domain && domain.introduced !== false ? 'T\0' : 'F\0';
    if (type === GET_PERMS)
      return `${(domain?.permissions?.[node] ?? ['n0', `r${id}`]).join('\0')}\0`;
    if (type === READ) {
      const { name, vm = `/vm/${id}`, started, uniqueId } = domain ?? {};
      return { name, vm, start_time: started, 'unique-domain-id': uniqueId }[node];
    }
    if (type === UNWATCH) file.watches.delete(path);
    if (type === WATCH && !this.refusal) {
      file.watches.add(path);
      queueMicrotask(() => this.fire(path));
    }
    return 'OK\0';
  }
}

module.exports = { FakeXenstore, message };
