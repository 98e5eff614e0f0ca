// The tests of a small project, for jest and for vitest. `timers` is `jest` or `vi`.
const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');

module.exports = ({ test, expect, timers, xenArgo }) => {
  for (const state of ['fake', 'real']) {
    const choose = () => (state === 'fake' ? timers.useFakeTimers() : timers.useRealTimers());

    test(`a stream and a datagram, with ${state} timers`, async () => {
      choose();
      const bus = await xenArgo.createBus();
      const [dom0, guest] = [await bus.open(0), await bus.open(3)];
      const server = dom0.createServer((stream) => stream.pipe(stream));
      await once(server.listen({ port: 7, partner: 'each' }), 'listening');
      expect(await text(guest.connect({ domain: 0, port: 7 }).end('echo'))).toBe('echo');

      const heard = once(dom0.createSocket({ port: 8, partner: 3 }), 'message');
      await guest.createSocket({ partner: 0 }).send('hello', { domain: 0, port: 8 });
      expect(String((await heard)[0])).toBe('hello');

      const [refusal] = await once(guest.connect({ domain: 0, port: 9, wait: 30 }), 'error');
      expect(refusal.code).toBe('ECONNREFUSED');
      await bus.close();
    });

    test(`HTTP under the preload, with ${state} timers`, async () => {
      choose();
      const web = http.createServer((request, response) =>
        response.end(request.socket.remoteAddress),
      );
      await once(web.listen(80), 'listening');
      const [response] = await once(http.get('http://0.argo/', { agent: false }), 'response');
      expect(await text(response)).toBe('1.0.0.0');
      await once(web.close(), 'close');
    });
  }
};
