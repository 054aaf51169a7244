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
  /** For a backup's step: the folder of each of the task's Volumes, and how to reach what writes them. */
  volumes?: Record<string, string>;
  docker?: { host: string | undefined };
  processGroups?: number[];
}

/** Beside the job's file. What a job writes there becomes the message of its failure. */
export const FAILURE_FILE = "failure";
