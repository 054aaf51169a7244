import { Command } from "commander";
import { expect, test } from "vitest";
import { COMMANDS } from "./commands.ts";
import { withAgentFlags } from "./daemon-flags.ts";

const withSubcommands = (command: Command): Command[] => [
  command,
  ...command.commands.flatMap(withSubcommands),
];

const all = await Promise.all(
  Object.entries(COMMANDS).map(async ([name, entry]) => {
    const command = new Command(name);
    (await entry.load()).define(command);
    return withSubcommands(command);
  }),
);
const options = all.flat().flatMap((command) => command.options);

test("a short flag has one meaning, but for kubectl's and Docker's own exceptions", () => {
  const pairs = new Set(options.flatMap(({ short, long }) => (short ? `${short} ${long}` : [])));
  for (const exception of ["-f --follow", "-f --dockerfile", "-p --publish"]) {
    pairs.delete(exception);
  }
  const shorts = Array.from(pairs, (pair) => pair.slice(0, 2));
  expect(shorts).toEqual(Array.from(new Set(shorts)));
});

test("help shows a default duration as it would be typed", () => {
  const bare = options.filter(
    (option) =>
      option.flags.endsWith("<duration>") &&
      option.defaultValue !== undefined &&
      option.defaultValueDescription === undefined,
  );
  expect(bare.map(({ flags }) => flags)).toEqual([]);
});

test("a node's --labels add up when repeated", () => {
  const command = withAgentFlags(new Command()).parse(["--labels", "a=1", "--labels", "b=2"], {
    from: "user",
  });
  expect(command.opts()["labels"]).toEqual({ a: "1", b: "2" });
});
