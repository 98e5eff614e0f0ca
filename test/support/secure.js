// TLS options for both ends. A pre-shared key needs no certificate.
const psk = Buffer.alloc(32, 7);
const ciphers = 'TLS_AES_128_GCM_SHA256';

module.exports = {
  server: { ciphers, pskCallback: () => psk },
  client: {
    ciphers,
    checkServerIdentity: () => {},
    pskCallback: () => ({ psk, identity: 'test' }),
  },
};
