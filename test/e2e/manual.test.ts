import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { pipelineSpecSchema } from "../../api/objects/pipeline/spec.ts";
import { Annotation, Label } from "../../api/objects/well-known.ts";
import { Cluster, pipeline, task, useLab } from "../support/lab.ts";
import { blocksIn } from "../support/manual.ts";
import { Project } from "../support/project.ts";

const root = join(import.meta.dirname, "../..");
const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  ...readdirSync(`${root}/docs`).map((name) => `docs/${name}`),
].filter((name) => name.endsWith(".md"));
const read = (page) => readFileSync(join(root, page), "utf8");

const lab = useLab();
let cluster;
beforeAll(async () => {
  cluster = await Cluster.start(lab.local, { flags: ["--no-agent", "--controllers", "none"] });
});

/** An example may be only a Pipeline's steps, or some fields of a Pipeline or a Task. */
function whole(text) {
  const value = parseAllDocuments(text)[0].toJS();
  if (Array.isArray(value)) return value[0].name ? pipeline("example", { tasks: value }) : text;
  if (["apiVersion", "services", "tasks"].some((key) => key in value)) return text;
  return Object.keys(value).every((key) => key !== "env" && key in pipelineSpecSchema.properties)
    ? pipeline("example", { ...value, tasks: [{ name: "step", command: "true" }] })
    : task("example", { image: "busybox", ...value });
}

const examples = PAGES.flatMap((page) =>
  blocksIn(read(page)).flatMap(({ language, text, line }) =>
    language === "yaml" ? [[`${page}:${line}`, text]] : [],
  ),
);

test.each(examples)("the example at %s is accepted without a warning", async (place, text) => {
  const project = new Project(
    cluster,
    `example-${place.replaceAll(/\W/g, "-").toLowerCase()}`,
  ).write({
    "example.yaml": whole(text),
    ".env": "",
    Dockerfile: "FROM busybox",
    "app/Dockerfile": "FROM busybox",
  });
  const command = /^services:/m.test(text) ? "deploy" : "apply";
  const { code, stdout, stderr } = await project.try(
    command,
    "-f",
    "example.yaml",
    "--dry-run",
    "--strict",
  );
  expect({ code, stdout, stderr }).toEqual({
    code: 0,
    stdout: expect.stringContaining("created (dry run)"),
    stderr: "",
  });
});

test.each(PAGES)("the links of %s lead somewhere", (page) => {
  const anchorsOf = (target) =>
    Array.from(read(target).matchAll(/^#+ (.*)$/gm), ([, title]) =>
      title
        .toLowerCase()
        .replaceAll(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = Array.from(read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)).filter(
    ([, path, anchor]) => {
      const target = path === "" ? page : join(dirname(page), path);
      return !existsSync(join(root, target)) || (anchor && !anchorsOf(target).includes(anchor));
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

test("every label or annotation that the manual names exists", () => {
  const known = [...Object.values(Label), ...Object.values(Annotation), "orchctl.dev/v1"];
  const named = PAGES.flatMap((page) => read(page).match(/orchctl\.dev\/[-\w]+/g) ?? []);
  expect(named.filter((key) => !known.includes(key))).toEqual([]);
});
