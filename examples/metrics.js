// Feeds a handle's counters to prom-client. Call exportMetrics(argo) once, and serve
// `await register.metrics()` of prom-client wherever Prometheus scrapes.
const { subscribe } = require('node:diagnostics_channel');

const { Counter, Gauge } = require('prom-client');

/** @typedef {import('xen-argo').Stats} Stats */

/** @param {Stats} stats */
function countWaits({ connections }) {
  const counts = { 'no-credit': 0, 'peer-ring-full': 0, 'reader-paused': 0 };
  for (const row of connections) {
    if (row.kind !== 'server') for (const cause of row.waits) counts[cause]++;
  }
  return counts;
}

/** @param {import('xen-argo').Argo} argo */
exports.exportMetrics = (argo) => {
  /**
   * At each scrape, `read` gives a value for each label.
   * @type {(Metric: any, name: string, help: string, label: string, read: (stats: Stats) => object) => void}
   */
  const fromStats = (Metric, name, help, label, read) => {
    const metric = new Metric({ name, help, labelNames: [label], collect });
    function collect() {
      metric.reset();
      for (const [key, value] of Object.entries(read(argo.stats()))) {
        metric.inc({ [label]: key }, value);
      }
    }
  };
  fromStats(Counter, 'argo_bytes_total', 'Bytes', 'direction', (stats) => ({
    sent: stats.bytesSent,
    received: stats.bytesReceived,
  }));
  fromStats(Counter, 'argo_refusals_total', 'Refused calls', 'cause', (stats) => stats.refusals);
  fromStats(Counter, 'argo_resets_total', 'Streams cut short', 'cause', (stats) => stats.resets);
  fromStats(Gauge, 'argo_waiting', 'Streams and sockets that wait', 'cause', countWaits);
  new Gauge({
    name: 'argo_spare_rings',
    help: 'Rings that this domain has left',
    collect() {
      this.set(argo.stats().spare?.rings ?? NaN);
    },
  });

  const accepts = new Counter({ name: 'argo_accepts_total', help: 'Calls', labelNames: ['peer'] });
  subscribe('xen-argo.accept', (message) => {
    const { remote, remoteName } =
      /** @type {import('xen-argo').DiagnosticsMessages['xen-argo.accept']} */ (message);
    accepts.inc({ peer: remoteName ?? remote.domain });
  });
};
