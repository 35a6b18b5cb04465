// Usage: node run.mjs TESTS.wasm [FILTER]
// The host's half of wasm.rs. It supplies no other import, so a module that needs one fails.
import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { runInNewContext } from "node:vm";

const [path, filter = ""] = process.argv.slice(2);
const module = new WebAssembly.Module(readFileSync(path));

/** Runs one round of the test called `wanted`. */
function run(wanted, round = 0) {
  const outcome = { names: [], rounds: 1, failure: null };
  const text = (at, len) => Buffer.from(instance.exports.memory.buffer, at, len).toString();
  const harness = {
    is_chosen(at, len) {
      outcome.names.push(text(at, len));
      return outcome.names.at(-1) === wanted;
    },
    panicked(at, len) {
      outcome.failure = text(at, len);
    },
    ask_for_round(rounds) {
      outcome.rounds = rounds;
      return round;
    },
  };
  const instance = new WebAssembly.Instance(module, { harness });
  try {
    runInNewContext("main(0, 0)", { main: instance.exports.main }, { timeout: 20_000 });
  } catch (error) {
    outcome.failure ??= String(error);
  }
  return outcome;
}

function failureOf(name) {
  for (let round = 0, rounds = 1; round < rounds; round++) {
    const outcome = run(name, round);
    if (outcome.failure) return `round ${round}: ${outcome.failure}`;
    rounds = outcome.rounds;
  }
}

const listing = run(null);
if (listing.failure) throw new Error(listing.failure);
const program = basename(path).split("-")[0];
const leftOut = readFileSync(new URL("not_on_wasm.txt", import.meta.url), "utf8")
  .split("\n")
  .filter((line) => line.startsWith(`${program} `))
  .map((line) => line.slice(program.length + 1));
const unknown = leftOut.filter((name) => !listing.names.includes(name));
if (unknown.length > 0) throw new Error(`not_on_wasm.txt names no such tests: ${unknown}`);

const names = listing.names.filter((name) => name.includes(filter) && !leftOut.includes(name));
let failed = 0;
for (const name of names) {
  const failure = failureOf(name);
  console.log(`test ${name} ... ${failure ? `FAILED in ${failure}` : "ok"}`);
  if (failure) failed++;
}
console.log(`${names.length - failed} passed, ${failed} failed, ${leftOut.length} skipped`);
process.exit(failed === 0 ? 0 : 1);
