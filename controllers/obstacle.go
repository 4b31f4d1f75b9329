package controllers

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	role "github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
)

// An obstacle is a fault that waits for a person or a watch event. It goes into a
// condition, and is not retried. Any other error is.
type obstacle struct {
	reason  string
	message string
}

func (o *obstacle) Error() string { return o.reason + ": " + o.message }

func blocked(reason, format string, args ...any) *obstacle {
	return &obstacle{reason, fmt.Sprintf(format, args...)}
}

// triage parts an error into what to report and what to retry.
func triage(err error) (*obstacle, error) {
	if o, ok := errors.AsType[*obstacle](err); ok || err == nil {
		return o, nil
	}
	if errors.Is(err, brake.ErrContested) {
		return blocked(v1alpha1.ReasonContested, "%v", err), err
	}
	return blocked(v1alpha1.ReasonWriteFailed, "%v; this is retried", err), err
}

func (o *obstacle) fault() *role.Fault {
	if o == nil {
		return nil
	}
	return &role.Fault{Reason: o.reason, Message: o.message}
}

func obstacleOf(f *role.Fault) *obstacle {
	if f == nil {
		return nil
	}
	return &obstacle{f.Reason, f.Message}
}

// retry is the result of a reconcile that ended with err. A write that the brake holds
// back is tried again as soon as it may be.
func retry(err error) (reconcile.Result, error) {
	if held, ok := errors.AsType[*brake.Error](err); ok {
		return reconcile.Result{RequeueAfter: held.Wait}, nil
	}
	return reconcile.Result{}, err
}

func labelHint(kind string, name types.NamespacedName, use string) string {
	return fmt.Sprintf("kubectl label %s %s --namespace %s %s=%s", kind, name.Name, name.Namespace, v1alpha1.LabelUse, use)
}

// maxMessage is what an event can hold.
const maxMessage = 1024

// report sets a condition, which is true without an obstacle. It returns the
// condition if that is false for a new reason.
func report(conditions *[]metav1.Condition, good metav1.Condition, o *obstacle, now time.Time) *metav1.Condition {
	c := good
	c.Status, c.LastTransitionTime = metav1.ConditionTrue, metav1.NewTime(now.Truncate(time.Second))
	if o != nil {
		c.Status, c.Reason, c.Message = metav1.ConditionFalse, o.reason, o.message
	}
	if len(c.Message) > maxMessage {
		c.Message = strings.ToValidUTF8(c.Message[:maxMessage/2]+" … "+c.Message[len(c.Message)-maxMessage/2+8:], "")
	}
	old := meta.FindStatusCondition(*conditions, c.Type)
	changed := o != nil && (old == nil || old.Reason != c.Reason)
	if meta.SetStatusCondition(conditions, c); changed {
		return &c
	}
	return nil
}

func timeOrNil(t time.Time) *metav1.Time {
	if t.IsZero() {
		return nil
	}
	return new(metav1.NewTime(t))
}
