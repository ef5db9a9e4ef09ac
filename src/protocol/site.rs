//! One site: its stream, and its session with the coordinator.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err, plan_err};
use xxhash_rust::xxh3::xxh3_64;

use super::Protocol;
use super::pieces::Cutter;
use super::terms::{Goal, Terms};
use super::top_k_site::TopKSite;
use super::window::WindowSite;
use super::wire::{Body, Feedback, FromSite, Hello, REVISION, SiteState};
use crate::columns::batches::check_batch;
use crate::envelope::SealedMessage;
use crate::envelope::ipc::encode_columns;
use crate::sampler::random::entropy;
use crate::sketch::or_count::OrSketch;
use crate::sketch::{Groups, Sketch};

#[derive(Debug)]
enum SiteRole {
    TopK(TopKSite),
    Window(Box<WindowSite>),
    Count { sketch: OrSketch, columns: [usize; 2] },
}

/// A site's state for one connection.
#[derive(Debug, Default)]
struct SiteSession {
    has_greeted: bool,
    /// The newest feedback from the coordinator. Until there is some, only the greeting is sent.
    feedback: Option<Feedback>,
    /// The latest collection and flush that a state was sent for.
    answered: (u64, u64),
    /// The rows of the last state, until the coordinator has been told that there are more.
    rows_collected: Option<u64>,
    discards: u64,
    pieces: Cutter,
}

/// One site of a live protocol, which sees one stream and tells the coordinator the little that it
/// needs.
///
/// This is the state machine alone: carry what [`Self::poll`] gives to the coordinator, and its
/// replies to [`Self::receive`]. [`SiteHandle`](crate::live::SiteHandle) does that over a
/// transport. Nothing is queued, so memory follows the sample however long the coordinator is away.
#[derive(Debug)]
pub struct Site {
    terms: Arc<Terms>,
    hello: Hello,
    role: SiteRole,
    rows_seen: u64,
    session: SiteSession,
    flush: u64,
    is_leaving: bool,
    is_refused: bool,
}

impl Site {
    /// `name` names the stream. With `row_id`, a restarted site that keeps its name should replay
    /// its whole stream, in any order. Without, its rows always count as new ones.
    ///
    /// # Errors
    /// If the protocol does not fit its schema, or the name is empty.
    pub fn new(protocol: &Protocol, name: impl Into<String>) -> Result<Self> {
        let (terms, site) = (Terms::new(protocol)?, name.into());
        if site.is_empty() {
            return plan_err!("the site's name is empty, but must tell it from the other sites");
        }
        let role = match terms.goal {
            Goal::OrCount { shape, position, bits } => {
                SiteRole::Count { sketch: OrSketch::new(shape, true), columns: [position, bits] }
            }
            _ if terms.spec.kind.is_windowed() => {
                SiteRole::Window(Box::new(WindowSite::new(&terms)))
            }
            _ => SiteRole::TopK(TopKSite::new(Arc::clone(&terms), xxh3_64(site.as_bytes()))),
        };
        let hello = Hello {
            site,
            incarnation: entropy(),
            connection: 1,
            agreement: terms.agreement.clone(),
            revision: REVISION,
            limits_steps: terms.step_limit.0.is_some(),
        };
        Ok(Self {
            terms,
            hello,
            role,
            rows_seen: 0,
            session: SiteSession::default(),
            flush: 0,
            is_leaving: false,
            is_refused: false,
        })
    }

    /// Takes the stream's next rows.
    ///
    /// # Errors
    /// If the batch has other columns, a bad weight, position or `row_id`, or a time past the
    /// window's step. The site is then as it was.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.is_leaving {
            return exec_err!("the site '{}' has left, and takes no more rows", self.hello.site);
        }
        check_batch(&self.terms.schema, batch)?;
        let threshold = self.session.feedback.as_ref().map(|feedback| &feedback.threshold);
        match &mut self.role {
            SiteRole::TopK(site) => {
                site.push(&self.terms.read(batch)?, self.rows_seen, threshold)?
            }
            SiteRole::Window(site) => site.push(&self.terms, self.terms.read(batch)?, threshold)?,
            SiteRole::Count { sketch, columns } => sketch.update(
                &columns.map(|column| Arc::clone(batch.column(column))),
                Groups::One,
                None,
            )?,
        }
        self.rows_seen += batch.num_rows() as u64;
        Ok(())
    }

    /// Moves a window's clock with no rows, and with no limit. `now` is in the time column's unit.
    ///
    /// # Errors
    /// If the protocol is not [`Protocol::distinct_window`].
    pub fn advance_to(&mut self, now: i64) -> Result<()> {
        let SiteRole::Window(site) = &mut self.role else {
            return exec_err!(
                "advance_to needs Protocol::distinct_window, since the others have no clock"
            );
        };
        site.advance_to(now);
        Ok(())
    }

    /// Starts over on a new link, after the old one broke. The site greets the coordinator, and
    /// then resends whatever that may lack.
    pub fn reconnect(&mut self) {
        self.hello.connection += 1;
        self.session = SiteSession::default();
    }

    /// Takes a message from the coordinator. Late and repeated ones are ignored.
    ///
    /// # Errors
    /// If the coordinator turned this site away, with its reason, or the message is malformed.
    pub fn receive(&mut self, message: &[u8]) -> Result<()> {
        let feedback = Feedback::open(message)?;
        let is_ours = feedback.session == Some(self.hello.session());
        if let Some(reason) =
            feedback.refusal.as_ref().filter(|_| is_ours || feedback.session.is_none())
        {
            self.is_refused = true;
            return exec_err!(
                "the coordinator turned the site '{}' away: {reason}",
                self.hello.site
            );
        }
        let newest = self.session.feedback.as_ref().map(|newest| newest.number);
        if !is_ours || newest >= Some(feedback.number) {
            return Ok(());
        }
        match &mut self.role {
            SiteRole::TopK(site) => {
                if newest.is_none() {
                    site.resend();
                }
                site.drop_unwanted(&feedback.threshold);
            }
            SiteRole::Window(site) => {
                if newest.is_none() {
                    site.resend();
                }
                if let Some(time) =
                    feedback.discard_after.filter(|_| feedback.discards > self.session.discards)
                {
                    site.discard_after(&self.terms, time)?;
                    // The coordinator drops whatever was sent before this.
                    (self.session.discards, self.session.answered) = (feedback.discards, (0, 0));
                }
                site.renew(&feedback.threshold, feedback.lull);
            }
            SiteRole::Count { .. } => {}
        }
        self.session.feedback = Some(feedback);
        Ok(())
    }

    /// The next message for the coordinator, if there is one. Call it after a push or a receive.
    pub fn poll(&mut self) -> Result<Option<Bytes>> {
        let discards = self.session.discards;
        let seal = |body| FromSite { body: Some(body), discards }.seal();
        loop {
            if let Some(piece) = self.session.pieces.next_piece() {
                return Ok(Some(seal(Body::Piece(piece))));
            }
            let Some(message) = self.next_body()?.map(seal) else { return Ok(None) };
            let takes_pieces = self.session.feedback.as_ref().is_some_and(|told| told.revision > 0);
            if let whole @ Some(_) =
                if takes_pieces { self.session.pieces.cut(message) } else { Some(message) }
            {
                return Ok(whole);
            }
        }
    }

    fn next_body(&mut self) -> Result<Option<Body>> {
        if !std::mem::replace(&mut self.session.has_greeted, true) {
            return Ok(Some(Body::Hello(self.hello.clone())));
        }
        let Some(feedback) = &self.session.feedback else { return Ok(None) };
        if feedback.revision > 0
            && self.session.rows_collected.take_if(|rows| *rows < self.rows_seen).is_some()
        {
            return Ok(Some(Body::RowsSeen(self.rows_seen)));
        }
        let report = match &mut self.role {
            SiteRole::TopK(site) => site.report()?,
            SiteRole::Window(site) => site.report(&feedback.threshold)?,
            SiteRole::Count { .. } => None,
        };
        let asked = (feedback.collection, self.flush);
        if report.is_some() || asked == self.session.answered {
            return Ok(report.map(Body::Report));
        }
        let state = match &mut self.role {
            _ if self.terms.goal == Goal::TotalWeight => vec![],
            SiteRole::TopK(site) => encode_columns(vec![site.state()?])?,
            SiteRole::Window(site) => encode_columns(vec![site.own.kept.result(1)?])?,
            SiteRole::Count { sketch, .. } => encode_columns(vec![sketch.result(1)?])?,
        };
        (self.session.answered, self.session.rows_collected) = (asked, Some(self.rows_seen));
        Ok(Some(Body::State(SiteState {
            state,
            rows_seen: self.rows_seen,
            collection: asked.0,
            flush: asked.1,
            is_last: self.is_leaving,
            ..SiteState::default()
        })))
    }

    /// Hands the coordinator all that this site knows, as before stopping for good.
    pub fn flush(&mut self) {
        self.flush += 1;
    }

    /// Like [`Self::flush`], and ends the stream. The coordinator then folds this site's state in
    /// with those of the others that have left, so that it takes no room of its own.
    ///
    /// With `row_id` the name cannot be used again, since a replay could no longer be told from new
    /// rows.
    pub fn leave(&mut self) {
        self.is_leaving = true;
        self.flush();
    }

    /// Whether a restart could replay this site's rows, and so needs its state kept apart.
    pub(crate) fn may_replay(&self) -> bool {
        self.terms.spec.has_ties()
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.is_refused
    }

    pub(crate) fn name(&self) -> &str {
        &self.hello.site
    }

    /// Whether the coordinator has confirmed the last [`Self::flush`]. On a link that keeps its
    /// order, it then has everything pushed before that.
    pub fn is_flushed(&self) -> bool {
        self.session.feedback.as_ref().is_some_and(|feedback| feedback.flush >= self.flush)
    }
}
