// What the addon adds for the argo-linux driver's devices, tried on files that are not the driver.
const assert = require('node:assert/strict');
const fs = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');

const { addon } = require('../../build/internals');
const { world } = require('../support/world');

const [EBADF, EFAULT, EINVAL, ENOTTY] = [-9, -14, -22, -25];
const { O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY } = fs.constants;

describe("the addon's calls for the driver", () => {
  const files = [];
  const open = (path, flags) =>
    files[files.push(new (addon().File)(addon().open(path, flags))) - 1];
  function fifo(name) {
    const path = world.file(name);
    assert.equal(addon().makeFifo(path), 0);
    return path;
  }
  afterEach(() => files.splice(0).forEach((file) => file.close()));

  it('check their buffers before the kernel sees them', () => {
    const file = open('/dev/null', O_RDWR);
    const data = new Uint8Array(8);
    assert.equal(file.send(data, 0, new Uint8Array(8), 2, 6), ENOTTY);
    assert.equal(file.send(data, 0, undefined, 2, 7), EFAULT);
    assert.throws(() => file.send(data, 0, undefined, -1, 1), RangeError);
    assert.throws(() => file.send(data, 0, new Uint8Array(7), 0, 8), /short address/);
    assert.throws(() => file.send(0x1000, 0, undefined, 0, 8), TypeError);
    assert.equal(file.receive(data, 0), ENOTTY);
    assert.throws(() => file.receive(new Uint8Array(0), 0), /no room/);
    assert.throws(() => file.receive(data, 0, new Uint8Array(7)), /short address/);
    file.close();
    assert.deepEqual([file.receive(data, 0), file.setNonBlocking()], [EBADF, EBADF]);
  });

  it('take no address from JavaScript', () => {
    const file = open('/dev/null', O_RDWR);
    for (const request of [0x40205709, 0x4020570a, 0x4010570c, 0x4010570d, 0x4004570e])
      assert.equal(file.ioctl(request, new Uint8Array(32)), EINVAL);
    assert.equal(file.ioctl(0x40085702, new Uint8Array(8)), ENOTTY);
  });

  it('stop and start watching', async () => {
    const file = open(fifo('watched'), O_RDWR | O_NONBLOCK);
    let onReady = () => assert.fail('it was not watching');
    assert.equal(file.watchFor(1), EBADF);
    file.watch((status) => onReady(status));
    file.watchFor(0);
    file.write(Uint8Array.of(1));
    await sleep(10);
    const ready = new Promise((resolve) => (onReady = resolve));
    file.watchFor(1);
    assert.equal(await ready, 0);
  });

  it("pass on poll's error", async () => {
    const path = fifo('broken');
    const reader = open(path, O_RDONLY | O_NONBLOCK);
    const writer = open(path, O_WRONLY | O_NONBLOCK);
    const status = new Promise((resolve) => writer.watch(resolve));
    reader.close();
    assert.equal(await status, EBADF);
  });
});
