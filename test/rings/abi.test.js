const assert = require('node:assert/strict');
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');

const abi = require('xen-argo/abi');
const { hypercalls } = require('../../build/internals');
const { world } = require('../support/world');

const HEADER = '/usr/include/xen/argo.h';
const INCLUDES = [
  'stdint',
  'stddef',
  'stdio',
  'sys/ioctl',
  'xen/xen',
  'xen/argo',
  'xen/event_channel',
  'xen/sched',
  'xen/vcpu',
  'xen/grant_table',
  'xen/evtchn',
  'xen/gntalloc',
];

/** Maps C expressions to what we hold their values to be. */
function claims(exported) {
  const found = {};
  for (const [name, value] of Object.entries(exported)) {
    // MAX_ and MIN_ are limits that only Xen's code has, which the conformance suite checks. TRUNK_ is ours.
    if (typeof value === 'number' && !/^(MAX|MIN|TRUNK)_/.test(name)) {
      found[name.replace(/^HYPERVISOR/, '__HYPERVISOR')] = value;
    }
    if (!value.offsets) continue;
    // Linux declares this one with room for its first grant reference.
    if (name !== 'ioctl_gntalloc_alloc_gref') found[`sizeof(struct ${name})`] = value.size;
    for (const [field, offset] of Object.entries(value.offsets)) {
      if (field[0] !== '_') found[`offsetof(struct ${name}, ${field})`] = offset;
    }
  }
  return found;
}

function evaluateInC(expressions) {
  const program = world.file('abi');
  const input = [
    ...INCLUDES.map((name) => `#include <${name}.h>`),
    // The header shows this one only to Xen itself.
    /#define XEN_ARGO_REGISTER_FLAG_MASK .*/.exec(fs.readFileSync(HEADER, 'utf8'))[0],
    'int main(void) {',
    ...expressions.map((expression) => `printf("%lld\\n", (long long)(${expression}));`),
    '}',
  ].join('\n');
  execFileSync('cc', ['-D__XEN_TOOLS__', '-x', 'c', '-o', program, '-'], { input });
  const values = execFileSync(program, { encoding: 'utf8' }).split('\n');
  return Object.fromEntries(expressions.map((expression, i) => [expression, Number(values[i])]));
}

describe('the ABI', () => {
  const withHeader = fs.existsSync(HEADER)
    ? it
    : (title) => it.skip(`${title} (SKIPPED: needs libxen-dev)`);

  withHeader("has the sizes, offsets and values of Xen's and Linux's headers", () => {
    const ours = claims({ ...abi, ...hypercalls });
    assert.deepEqual(ours, evaluateInC(Object.keys(ours)));
  });

  withHeader('has every constant and struct of argo.h', () => {
    const names = fs
      .readFileSync(HEADER, 'utf8')
      .match(/(?<=#define )XEN_ARGO_\w+|(?<=struct )xen_argo_\w+/g);
    assert.ok(names.length > 20);
    assert.deepEqual(
      names.filter((name) => !(name in abi)),
      [],
    );
  });

  it('encodes and decodes nested structs in place', () => {
    const value = { len: 21, source: { aport: 0xfffffffe, domain_id: 7, pad: 0 }, message_type: 9 };
    const bytes = abi.xen_argo_ring_message_header.encode(value, Buffer.alloc(20), 4);
    assert.equal(bytes.toString('hex'), '0000000015000000feffffff0700000009000000');
    assert.deepEqual(abi.xen_argo_ring_message_header.decode(bytes, 4), value);
  });

  it('names a field that does not fit, and refuses a short buffer', () => {
    assert.throws(() => abi.xen_argo_addr.encode({ domain_id: 65536 }), /"domain_id"/);
    assert.throws(() => abi.xen_argo_addr.encode({ aport: 1.5 }), /"aport"/);
    assert.throws(() => abi.xen_argo_addr.decode(Buffer.alloc(7)), RangeError);
  });
});
