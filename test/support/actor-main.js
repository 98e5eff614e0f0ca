// The other end of actor.js: a process that runs the functions it is sent.
const { encode, readEvents } = require('../rig/lines');

const { XEN_ARGO_TEST_LIBRARY: source = '../..' } = process.env;
const { library = require(source) } = require(source);
const context = { ...require('./helpers'), library, require, kept: {} };
const reply = (event) => process.stdout.write(encode(event));

async function perform({ id, source, args }) {
  try {
    reply({ id, value: await (0, eval)(`(${source})`)(context, ...args) });
  } catch (error) {
    reply({ id, error: { ...error, message: error.message, stack: error.stack } });
  }
}

context.reopen = async () => {
  await context.argo?.close();
  context.kept = {};
  if (!process.env.XEN_ARGO_TEST_NO_HANDLE) context.argo = await context.library.open();
};
context.reopen().then(() => readEvents(process.stdin, perform).on('close', () => process.exit()));
