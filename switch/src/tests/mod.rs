//! Tests of the pipeline, its two datapaths, and the agent's rules of safety.

mod differential;
mod exhaustive;
mod exhaustive_others;
mod fixture;
mod loading;
mod noise;
mod p4_agent;
mod p4_pipeline;
mod properties;
mod races;
mod stages;
mod testbed;
mod vectors;
