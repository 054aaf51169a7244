import { lstatSync, mkdtempSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { useLab } from "../../../test/support/lab.ts";
import { Mirror, signatureOf } from "./mirror.ts";

const lab = useLab();

function trees(script) {
  const root = mkdtempSync(`${lab.folder}/trees-`);
  const inSource = (line) =>
    lab.local.run("sh", "-ec", `mkdir -p ${root}/source; cd ${root}/source; ${line}`);
  const listing = (side) =>
    lab.local.run(
      "sh",
      "-c",
      `cd ${root}/${side}; find . -printf '%p %y %m %U %l %Ts\\n' -type f -exec cksum {} \\; | sort | cat -v`,
    );
  return inSource(script).then(() => ({ root, inSource, listing }));
}

test("a second pass catches up with every kind of change", async () => {
  const { root, inSource, listing } = await trees(`
    mkdir -p gone/deep becomes-file; echo a >gone/deep/a; echo 1 >same-size; echo x >becomes-folder
    echo h >hard; ln hard hard2; ln -s /etc outside; mkfifo pipe; echo odd >"$(printf 'b\\377')"; chmod 4750 hard`);
  const mirror = new Mirror({ link: "None" });
  mirror.update(`${root}/source`, `${root}/target`);
  await inSource(
    "rm -r gone becomes-*; echo f >becomes-file; mkdir -m 700 becomes-folder; touch -r same-size t; echo 2 >same-size; touch -r t same-size",
  );
  mirror.update(`${root}/source`, `${root}/target`);
  expect(await listing("target")).toBe(await listing("source"));
  const inodeOf = (path) => lstatSync(`${root}/${path}`).ino;
  expect(
    [inodeOf("target/hard2"), inodeOf("source/hard")].map(
      (inode) => inode === inodeOf("target/hard"),
    ),
  ).toEqual([true, false]);
});

test("cold files past the budget are linked, and one that warms up is copied without harm to the original", async () => {
  const { root, inSource } = await trees(
    "echo 1 >cold; echo 1 >warms; echo 1 >hot; touch -d '2 hours ago' cold warms",
  );
  const mirror = new Mirror({ link: "Cold", copyBudget: 0 });
  mirror.update(`${root}/source`, `${root}/target`);
  await inSource("echo 2 >>warms");
  mirror.update(`${root}/source`, `${root}/target`);
  await inSource("for file in *; do echo 3 >>$file; done");
  expect(["source", "target"].map((side) => readFileSync(`${root}/${side}/warms`, "utf8"))).toEqual(
    ["1\n2\n3\n", "1\n2\n"],
  );
  const [[path, signature], ...others] = mirror.linked;
  expect([path, others]).toEqual([`${root}/target/cold`, []]);
  expect(signatureOf(lstatSync(path, { bigint: true }))).not.toBe(signature);
});
