// Preloaded into a lab, this makes a timer of one minute take a second.
const real = setTimeout;

globalThis.setTimeout = (action, ms, ...rest) => real(action, ms === 60_000 ? 1000 : ms, ...rest);
