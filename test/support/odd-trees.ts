import * as fc from "fast-check";
import { pipeline } from "../../hack/lab/manifests.ts";

// File trees that are as odd as a file system allows, as scripts for `sh` that make and list them.

const name = fc.oneof(
  fc
    .uint8Array({ minLength: 1, maxLength: 6, min: 1 })
    .map((bytes) => Buffer.from(bytes.map((byte) => (byte === 0x2f ? 0xe9 : byte)))),
  fc
    .constantFrom("-rf", " ", "a\nb", "é", "*", "..a", "x".repeat(200), ".wh.a")
    .map((text) => Buffer.from(text)),
);

const entry = fc.letrec((tie) => ({
  entry: fc.oneof(
    { maxDepth: 3 },
    fc.record({
      type: fc.constant("file"),
      size: fc.constantFrom(0, 1, 511, 512, 70_000),
      mode: fc.constantFrom("644", "755", "400"),
    }),
    fc.record({ type: fc.constantFrom("sparse", "fifo", "hardlink", "deep") }),
    fc.record({
      type: fc.constant("link"),
      target: fc.oneof(
        name,
        fc.constantFrom("/etc/passwd", "..", ".").map((text) => Buffer.from(text)),
      ),
    }),
    fc.record({
      type: fc.constant("folder"),
      mode: fc.constantFrom("755", "555"),
      children: tie("children"),
    }),
  ),
  children: fc.array(fc.tuple(name, tie("entry")), { maxLength: 5 }),
}));

export const oddTree = entry.children;

/** Sets `$n` to any bytes. The dot keeps a final newline. */
const spell = (bytes, variable = "n") =>
  `${variable}=$(printf '${Array.from(bytes, (byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("")}.'); ${variable}=\${${variable}%.}`;

/** Makes the tree in the current folder. */
export function scriptOf(children) {
  return children
    .map(([bytes, { type, size, mode, target, children: inner }], i) => {
      const make = {
        file: () => `yes ${i} | head -c ${size} >"$n"; chmod ${mode} "$n"`,
        sparse: () => 'echo end | dd of="$n" bs=1 seek=3000000 2>/dev/null',
        fifo: () => 'mkfifo "$n"',
        hardlink: () => 'echo linked >"$n"; ln "$n" "$n.2"',
        deep: () =>
          `(mkdir "$n"; cd "$n"; for i in $(seq 40); do mkdir ${"d".repeat(20)}; cd ${"d".repeat(20)}; done; echo deep >f)`,
        link: () => `${spell(target, "t")}; ln -s -- "$t" "$n"`,
        folder: () => `mkdir "$n"; (cd "$n"; ${scriptOf(inner) || ":"}); chmod ${mode} "$n"`,
      }[type];
      return `${spell(Buffer.concat([Buffer.from("./"), bytes, Buffer.from(String(i))]))}; ${make()}`;
    })
    .join("\n");
}

/** Prints one digest of every name, link and file under the current folder. Special files do not count. */
export const DIGEST = `find . ! -type p -exec sh -c 'for p; do
  { printf "%s" "$p"; if [ -L "$p" ]; then readlink "$p"; elif [ -f "$p" ]; then [ -x "$p" ] && echo x; cat "$p"; fi; } | md5sum
done' sh {} + | sort | md5sum`;

/** Passes seeded trees from step to step, as artifacts and in a workspace. Returns each tree's digests. */
export async function passOddTrees(cluster, pipelineName, { from = {}, to = {} }, count = 6) {
  const trees = fc.sample(
    oddTree.filter((children) => children.length > 1),
    { seed: 1, numRuns: count },
  );
  const report = (key) => `echo "${key}=$(${DIGEST})" >>"$ORCH_OUTPUT"`;
  const tasks = trees.flatMap((tree, i) => [
    {
      ...from,
      name: `make${i}`,
      command: `set -e; mkdir t${i}; cd t${i}\n${scriptOf(tree)}\n${report("made")}`,
      artifacts: [{ name: "t", path: `t${i}` }],
    },
    {
      ...to,
      name: `use${i}`,
      dependsOn: [`make${i}`],
      fetch: [{ from: `make${i}`, name: "t", path: `copy${i}` }],
      command: `(cd copy${i}; ${report("fetched")}); cd t${i}; ${report("shared")}`,
    },
  ]);
  await cluster.apply(pipeline(pipelineName, { workspace: true, tasks }), "--wait");
  const outputs = async (step) => (await cluster.task(`${pipelineName}-1.${step}`)).status.outputs;
  return Promise.all(
    trees.map(async (_, i) => ({ ...(await outputs(`make${i}`)), ...(await outputs(`use${i}`)) })),
  );
}
