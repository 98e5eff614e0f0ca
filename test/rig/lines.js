// Events travel over serial consoles as marked lines of JSON, among whatever else is printed there.
const readline = require('node:readline');

const MARK = '@@';

function encode(event) {
  return `${MARK}${JSON.stringify(event)}\n`;
}

function decode(line) {
  const at = line.indexOf(`${MARK}{`);
  if (at < 0) return undefined;
  try {
    return JSON.parse(line.slice(at + MARK.length));
  } catch {
    return undefined;
  }
}

function readEvents(input, onEvent, onText = () => {}) {
  return readline.createInterface({ input, terminal: false }).on('line', (line) => {
    const event = decode(line);
    if (event) onEvent(event);
    else if (line.trim()) onText(line);
  });
}

module.exports = { encode, readEvents };
