// A job is work that orchctl does itself, as a task: a checkout, a build, a deploy, a child Run, or a
// step of a backup.

import { problemIf } from "../../schema/field-error.ts";
import {
  argument,
  DATA_KEY,
  exactlyOne,
  keyedBy,
  named,
  relativePath,
  VARIABLE_NAME,
} from "../../schema/scalars.ts";
import {
  array,
  boolean,
  described,
  type Infer,
  object,
  refine,
  string,
  strings,
  transform,
  union,
} from "../../schema/schema.ts";
import { backupJobSchema } from "./backup-job.ts";
import { envFromSchema, variablesSchema } from "./env.ts";

const URL_FORM = /^(https?|ssh|git):\/\/([\w.~%][-\w.~%]*@)?[\w[][-\w.:[\]]*\/[^\s\p{Cc}]*$/u;
const SCP_FORM = /^(\w[-\w.]*@)?\w[-\w.]*:(?![-:]|\/\/)[^\s\p{Cc}]+$/u;

export function isLocalRepository(git: string): boolean {
  return /^(file:\/\/)?\/[^\p{Cc}]*$/u.test(git);
}

/** The patterns leave no way for it to be taken as an option, or as one of git's remote helpers. */
export const gitSchema = refine(
  string("An https, http, ssh or git URL, USER@HOST:PATH, or an absolute path on the nodes."),
  (git) =>
    problemIf(
      !URL_FORM.test(git) && !SCP_FORM.test(git) && !isLocalRepository(git),
      [],
      "must be a URL such as https://HOST/PATH or git@HOST:PATH, or an absolute path. A password belongs in `secret`",
    ),
);

export function refSchema(description: string): ReturnType<typeof string> {
  return refine(string(description, { maxLength: 255 }), (ref) =>
    problemIf(
      /^$|^[-+/]|[\s\p{Cc}~^:?*[\\]|\.\.|@\{/u.test(ref),
      [],
      "must be the name of a branch or a tag",
    ),
  );
}

export const commitSchema = refine(string("A commit's full id."), (id) =>
  problemIf(
    !/^[0-9a-f]{40}([0-9a-f]{24})?$/.test(id),
    [],
    "must be a commit's full id, as `git rev-parse` prints it",
  ),
);

export const buildSecretFields = {
  id: named("What the Dockerfile calls it.", DATA_KEY),
  secretName: named("The Secret."),
  key: named("The key in it. In a pipeline's step, it defaults to the id.", DATA_KEY),
};

export const buildStepSchema = object(
  "Builds an image on the cluster. The step's output `image` is its reference.",
  {
    context: relativePath("The folder to build. Defaults to the working folder."),
    dockerfile: relativePath("From the context. Defaults to Dockerfile."),
    args: keyedBy("Build arguments.", VARIABLE_NAME, argument("")),
    target: argument("The stage to build. Defaults to the last."),
    secrets: array(
      "What `RUN --mount=type=secret` can read.",
      object("", buildSecretFields, ["id", "secretName"]),
    ),
    push: transform(
      union(
        "Names to push it to, with the logins in the step's imagePullSecrets.",
        argument(""),
        array("", argument("")),
      ),
      (names) => [names].flat(),
    ),
  },
);

export const deployStepSchema = object(
  "Makes a Release, as `orchctl deploy` does. The step's output `release` is its name.",
  {
    files: array("Files or folders. Defaults to the working folder.", relativePath("")),
    project: argument(
      "The project's name. Defaults to that in the files, or else their folder's. The top folder counts as named after the pipeline.",
    ),
    envFrom: described("Variables that stand in for the project's .env file.", envFromSchema),
    profiles: strings("The Compose profiles to turn on."),
    acceptLoss: strings("The losses to accept, by name."),
  },
);

export const usesStepSchema = object(
  "Runs another Pipeline of the namespace. The outputs of its steps become this step's.",
  { pipeline: named("Its name."), variables: variablesSchema("For its Run.") },
  ["pipeline"],
);

const checkoutSchema = object(
  "Its outputs are `commit` and `ref`.",
  {
    git: gitSchema,
    ref: refSchema("A branch or a tag. Defaults to the repository's HEAD."),
    commit: commitSchema,
    resolveOnly: boolean("It only finds out which commit the ref names."),
  },
  ["git"],
);

export const jobSchema = refine(
  object(
    "Work that orchctl does itself, in place of a command. A Pipeline or a BackupPlan sets this.",
    {
      checkout: checkoutSchema,
      build: buildStepSchema,
      deploy: deployStepSchema,
      uses: usesStepSchema,
      backup: backupJobSchema,
    },
  ),
  (job) => exactlyOne(job, ["checkout", "build", "deploy", "uses", "backup"]),
);

export type Job = Infer<typeof jobSchema>;

/** The step that checks a pipeline's source out. */
export const SOURCE_STEP = "source";
export const COMMIT_REFERENCE = `\${{ tasks.${SOURCE_STEP}.outputs.commit }}`;
/** Its artifacts: the files, and the digest of each. */
export const SourceArtifact = { files: "files", listing: "listing" } as const;

/** A job's variables with this prefix are the keys of `source.secret`, or those of `deploy.envFrom`. */
export const JOB_SECRET_PREFIX = "ORCH_JOB_";

/** Whether it acts in its namespace with the rights of the role `edit`. */
export function edits(job: Omit<Job, "checkout"> | undefined): boolean {
  return (job?.build ?? job?.deploy ?? job?.uses) !== undefined;
}
