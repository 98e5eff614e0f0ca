const { once } = require('node:events');
const http = require('node:http');
const { text } = require('node:stream/consumers');

/** Fetches over Argo, on a connection of its own, once somebody listens there. */
async function get(argo, url) {
  const agent = argo.createAgent({ wait: 120_000, connectTimeout: 60_000, keepAlive: false });
  const [response] = await once(http.get(url, { agent }), 'response');
  return text(response);
}

module.exports = { get };
