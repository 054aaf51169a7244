import { asWrittenBy } from "../../../api/apply/release.ts";
import { ApplyRefused } from "../../../api/apply/write.ts";
import { subjectsOfSteps } from "../../../api/diagnosis/causes/release.ts";
import type { Explanation } from "../../../api/diagnosis/explanation.ts";
import { fetchAndDiagnose, readSnapshot } from "../../../api/diagnosis/fetch.ts";
import { isDeleting } from "../../../api/objects/meta.ts";
import { type Release, RELEASE_DEFAULTS, type ReleaseStep } from "../../../api/objects/release.ts";
import { isStopRequested } from "../../../api/objects/task.ts";
import { millis } from "../../../api/schema/units.ts";
import { timestamp } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { getOwn, sameJson } from "../../../system/json.ts";
import type { Judgement } from "./judge.ts";
import { CONFIGURE, stepsDue } from "./plan.ts";
import type { StepResult } from "./step.ts";
import { STEPS } from "./steps.ts";
import { type Neighbours, previousOf, refusalIn, ReleaseWork } from "./work.ts";

type Status = Release["status"];
type Failure = Extract<Judgement, { state: "Failed" }> & { reason?: string };

/** Takes a Release's running steps further, and marks those that come next. A step is on record before it acts. */
export async function advance(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
  signal: AbortSignal,
): Promise<Status> {
  const now = timestamp(work.clock);
  const running = (release.status.steps ?? []).filter(({ state }) => state === "Running");
  const isFinishing = running.some(({ role }) => role === "Finish");
  const results = await Promise.all(
    running.map(async (step) => ({
      step,
      result: await runStep(work, release, neighbours, step, signal),
    })),
  );

  const isPatient = mayYetRecover(
    work,
    release,
    results.some(({ result }) => result.state === "Running"),
  );
  let status = release.status;
  let failure: Failure | undefined;
  for (const { step, result } of results) {
    const isPremature = isPatient && result.state === "Failed" && result.isCrash === true;
    if (result.state === "Failed" && !isPremature) failure ??= result;
    status = withResult(status, step, isPremature ? { ...result, state: "Running" } : result, now);
  }

  if (isFinishing) {
    if (results.some(({ result }) => result.state === "Running")) return status;
    return {
      ...status,
      phase: "Live",
      message: failure && `it is live, but ${failure.message}`,
      finishedAt: now,
    };
  }
  failure ??= interruptionOf(release, work.clock.date());
  if (failure !== undefined) return failedStatus(work, { ...release, status }, neighbours, failure);
  const due = new Set(stepsDue(status.steps ?? []));
  const steps = status.steps?.map((step) =>
    due.has(step) ? { ...step, state: "Running" as const, startedAt: now } : step,
  );
  const names = (steps ?? []).filter(({ state }) => state === "Running").map(({ name }) => name);
  return { ...status, steps, message: names.slice(0, 5).join(", ") };
}

/** How long after the last other service has come up a crashing one may still be in its back-off. */
const SECOND_CHANCE_MS = 20_000;

/** In a project's first Release, a service may crash only for want of another that is still starting. */
function mayYetRecover(
  work: ReleaseWork,
  { status }: Release,
  othersAreStarting: boolean,
): boolean {
  const quietMs = work.lasted("others", String(othersAreStarting));
  const started = (status.steps ?? []).filter(
    ({ role, startedAt }) => role === "Service" && startedAt !== undefined,
  );
  return (
    status.previous === undefined &&
    started.length > 1 &&
    (othersAreStarting || quietMs < SECOND_CHANCE_MS)
  );
}

const LAST_TRIES_MS = 3000;

async function runStep(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
  step: ReleaseStep,
  signal: AbortSignal,
): Promise<StepResult> {
  try {
    const manifests = asWrittenBy(release, await work.manifestsOf(release));
    return await STEPS[step.role]({ work, release, neighbours, manifests, signal }, step);
  } catch (error) {
    if (error instanceof ApplyRefused && error.mayPass) return { state: "Running" };
    const message = refusalIn(error);
    if (message !== undefined) return { state: "Failed", message };
    // An error that never passes must not keep a Release from being stopped, or from timing out.
    const interruption = interruptionOf(release, work.clock.date());
    if (interruption === undefined || work.lasted("interruption", "") < LAST_TRIES_MS) throw error;
    return { ...interruption, message: `${interruption.message}: ${messageOf(error)}` };
  }
}

function withResult(
  status: Status,
  step: ReleaseStep,
  { state, revision = step.revision, pins }: StepResult,
  now: string,
): Status {
  const { subject = "" } = step;
  const finishedAt = state === "Running" ? undefined : now;
  const steps = status.steps?.map((each) =>
    each.name === step.name ? { ...each, state, revision, finishedAt } : each,
  );
  const earlier = getOwn(status.images, subject);
  if (state !== "Done" || pins === undefined || sameJson(pins, earlier)) {
    return { ...status, steps };
  }
  // Its tag has moved, so the workload has changed after all.
  return {
    ...status,
    steps: steps?.map((each) =>
      each.subject === subject && each.state === "Unchanged" ? { ...each, state: "Waiting" } : each,
    ),
    changed: Array.from(new Set([...(status.changed ?? []), subject])),
    images: { ...status.images, [subject]: pins },
  };
}

function interruptionOf(release: Release, now: number): Failure | undefined {
  if (isStopRequested(release) || isDeleting(release)) {
    return { state: "Failed", reason: "Stopped", message: "it was stopped" };
  }
  const { timeout = RELEASE_DEFAULTS.timeout } = release.spec;
  if (now - Date.parse(release.status.startedAt ?? "") < millis(timeout)) return undefined;
  return {
    state: "Failed",
    reason: "Timeout",
    message: `it ran past its timeout of ${timeout}, at: ${release.status.message}`,
  };
}

/** Going back matters more than knowing why, so a diagnosis that keeps failing is done without. */
const DIAGNOSIS_MS = 3000;

/** The cause is recorded first, since going back deletes the tasks that show it. */
async function failedStatus(
  work: ReleaseWork,
  release: Release,
  neighbours: Neighbours,
  failure: Failure,
): Promise<Status> {
  const cause = await causeOf(work, release, failure).catch((error: unknown) => {
    if (work.lasted("diagnosis", "") < DIAGNOSIS_MS) throw error;
    return undefined;
  });
  const status = {
    ...release.status,
    reason: failure.reason ?? cause?.cause ?? "Refused",
    message: failure.message,
    cause: cause && { ...cause },
  };
  const hasWritten = status.steps?.some(
    ({ name, startedAt }) => name === CONFIGURE && startedAt !== undefined,
  );
  const goesBack =
    hasWritten && release.spec.noRollback !== true && previousOf(release, neighbours) !== undefined;
  return goesBack
    ? { ...status, phase: "RollingBack" }
    : { ...status, phase: "Failed", finishedAt: timestamp(work.clock) };
}

async function causeOf(
  { client, clock }: ReleaseWork,
  release: Release,
  failure: Failure,
): Promise<Explanation | undefined> {
  const snapshot = await readSnapshot(client, release.metadata.namespace, clock.date());
  const subject =
    failure.subject ??
    (failure.reason === "Timeout" ? subjectsOfSteps(release, snapshot)[0] : undefined);
  return subject && fetchAndDiagnose(client, subject, snapshot);
}
