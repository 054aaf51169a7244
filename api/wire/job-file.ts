import type { Job } from "../objects/task/job.ts";

/** A package upgrade can give a running agent a newer program to start. */
export const JOB_FILE_FORMAT = 1;

/** What an agent tells `orchctl job`. */
export interface JobFile {
  format: number;
  job: Job;
  task: { name: string; namespace: string; uid: string };
  /** The task's variables. They are the user's, so they must never become the process's own. */
  variables: Record<string, string>;
  /** The artifacts that it is to leave in its working folder. */
  artifacts: string[];
  pullSecrets: string[];
  /** Under `run --local`, the folder that stands in for the repository. */
  standIn?: string;
}
