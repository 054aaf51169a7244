import { removeDisk } from "./no-disk.ts";
import { parseOptions } from "./options.ts";
import { World } from "./world.ts";

// Runs seeds until one fails. `run.ts` bundles and starts this.

const { first, count, trace, keepGoing, bug } = parseOptions(process.argv.slice(2));
bug?.patch.apply();
const disk = removeDisk();
const totals = { writes: 0, starts: 0 };

for (let seed = first; seed < first + count; seed++) {
  disk.wipe();
  const { violations, fingerprint, writes, starts } = await new World(
    seed,
    trace ? console.log : undefined,
  ).run();
  totals.writes += writes;
  totals.starts += starts;
  if (count === 1 || violations.length > 0) {
    console.log(`Seed ${seed} has the fingerprint ${fingerprint}.`);
  }
  if (violations.length > 0) {
    console.log(
      `Seed ${seed} fails: ${violations[0]}\nReplay it with: npm run simulate -- --from ${seed} --seeds 1 --trace`,
    );
    process.exitCode = 1;
    if (!keepGoing) break;
  }
  if ((seed - first + 1) % 100 === 0) console.log(`${seed - first + 1} seeds so far.`);
}
if (process.exitCode === undefined) {
  console.log(`${count} seeds hold, over ${totals.writes} writes and ${totals.starts} starts.`);
}
